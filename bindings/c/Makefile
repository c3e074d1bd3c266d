CARGO ?= cargo

.PHONY: build install install-built header

# The Makefile at the top of the repository has these, and their variables.
build install install-built:
	$(MAKE) -C ../.. $@

header:
	CHECKPOINTD_WRITE_HEADER=1 $(CARGO) test --workspace --test c the_header_is_current
