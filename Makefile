# make install [PREFIX=/usr/local] [LIBDIR=PREFIX/lib] [DESTDIR=] [PROFILE=release] [FEATURES=s3]
#              [FC=gfortran] [FFLAGS=-O2]

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
PROFILE ?= release
CARGO ?= cargo
CARGO_TARGET_DIR ?= target
BUILT ?= $(CARGO_TARGET_DIR)/$(PROFILE:dev=debug)
FFLAGS ?= -O2
ifeq ($(origin FC),default)
FC = gfortran
endif

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
# A build for the tests leaves the libraries one folder below the programs.
PROGRAMS = $(patsubst %/deps,%,$(BUILT))
FORTRAN_DIR = $(DESTDIR)$(PREFIX)/include/checkpointd
FILL_IN = sed -e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@VERSION@|$(VERSION)|' \
              -e '/^prefix=\|^libdir=/s| |\\ |g'

.PHONY: build install install-built check-prefix install-programs install-c install-cmake \
        install-fortran

build:
	$(CARGO) build --locked --profile $(PROFILE) --target-dir "$(CARGO_TARGET_DIR)" \
	    --package checkpointd --package ctl --package checkpointd-c --features "$(FEATURES)"

install: build
	$(MAKE) install-built

# Needs no cargo, so it suits `make && sudo make install-built`.
install-built: install-programs install-c install-cmake install-fortran

check-prefix:
	@case "$(PREFIX)" in /*) ;; *) echo "PREFIX must be an absolute path" >&2; exit 1;; esac

install-programs: check-prefix
	install -D -m 755 -t "$(DESTDIR)$(PREFIX)/bin" "$(PROGRAMS)/checkpointd" "$(PROGRAMS)/ctl"

install-c: check-prefix
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include" bindings/c/include/checkpointd.h
	install -D -m 644 "$(BUILT)/libcheckpointd_c.a" "$(DESTDIR)$(LIBDIR)/libcheckpointd.a"
	install -m 755 "$(BUILT)/libcheckpointd_c.so" "$(DESTDIR)$(LIBDIR)/libcheckpointd.so.0"
	ln -sf libcheckpointd.so.0 "$(DESTDIR)$(LIBDIR)/libcheckpointd.so"
	install -d "$(DESTDIR)$(LIBDIR)/pkgconfig"
	$(FILL_IN) bindings/c/checkpointd.pc.in > "$(DESTDIR)$(LIBDIR)/pkgconfig/checkpointd.pc"

install-cmake: check-prefix
	install -d "$(DESTDIR)$(LIBDIR)/cmake/checkpointd"
	for file in checkpointd-config.cmake checkpointd-config-version.cmake; do \
	    $(FILL_IN) bindings/c/cmake/$$file.in > "$(DESTDIR)$(LIBDIR)/cmake/checkpointd/$$file" \
	        || exit; \
	done

# A compiled module suits only the compiler that made it, so the source is always installed.
install-fortran: install-c
	install -D -m 644 -t "$(FORTRAN_DIR)/src" bindings/fortran/*.f90 bindings/fortran/*.inc
ifeq ($(shell command -v $(firstword $(FC) none)),)
	@echo "There is no Fortran compiler '$(FC)', so only the module's source is installed, in" \
	    "$(PREFIX)/include/checkpointd/src. To compile it too, name a compiler with FC=."
else
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	(cd "$$scratch" && $(FC) $(FFLAGS) -fPIC -c "$(CURDIR)/bindings/fortran/checkpointd.f90") && \
	$(AR) rcs "$$scratch/libcheckpointd_fortran.a" "$$scratch/checkpointd.o" && \
	install -m 644 "$$scratch/libcheckpointd_fortran.a" "$(DESTDIR)$(LIBDIR)" && \
	install -m 644 "$$scratch/checkpointd.mod" "$(FORTRAN_DIR)"
	$(FILL_IN) bindings/fortran/checkpointd-fortran.pc.in \
	    > "$(DESTDIR)$(LIBDIR)/pkgconfig/checkpointd-fortran.pc"
endif
