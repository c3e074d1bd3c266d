# make install [PREFIX=/usr/local] [LIBDIR=PREFIX/lib] [DESTDIR=] [PROFILE=release]

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
PROFILE ?= release
CARGO ?= cargo
CARGO_TARGET_DIR ?= ../../target
BUILT ?= $(CARGO_TARGET_DIR)/$(PROFILE:dev=debug)
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' ../../Cargo.toml)

.PHONY: build install install-built header

build:
	$(CARGO) build --locked --profile $(PROFILE) --target-dir "$(CARGO_TARGET_DIR)"

install: build
	$(MAKE) install-built

# Needs no cargo, so it suits `make && sudo make install-built`.
install-built:
	@case "$(PREFIX)" in /*) ;; *) echo "PREFIX must be an absolute path" >&2; exit 1;; esac
	install -D -m 644 include/checkpointd.h "$(DESTDIR)$(PREFIX)/include/checkpointd.h"
	install -D -m 644 "$(BUILT)/libcheckpointd_c.a" "$(DESTDIR)$(LIBDIR)/libcheckpointd.a"
	install -m 755 "$(BUILT)/libcheckpointd_c.so" "$(DESTDIR)$(LIBDIR)/libcheckpointd.so.0"
	ln -sf libcheckpointd.so.0 "$(DESTDIR)$(LIBDIR)/libcheckpointd.so"
	install -d "$(DESTDIR)$(LIBDIR)/pkgconfig"
	sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@VERSION@|$(VERSION)|' \
	    -e '/^prefix=\|^libdir=/s| |\\ |g' checkpointd.pc.in \
	    > "$(DESTDIR)$(LIBDIR)/pkgconfig/checkpointd.pc"

header:
	CHECKPOINTD_WRITE_HEADER=1 $(CARGO) test --workspace --test c the_header_is_current
