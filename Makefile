PREFIX ?= /usr/local
CARGO := scripts/run cargo
BUILT := $(or $(CARGO_TARGET_DIR),target)/release

# make takes `--keep` for its own `--keep-going`, and passes it on as the letter k.
KEEP := $(if $(findstring k,$(firstword -$(MAKEFLAGS))),--keep)

.PHONY: build demo test lint bench install

build:
	@scripts/setup
	$(CARGO) build --release --locked --workspace

demo: build
	@"$(BUILT)/mlcache" demo $(KEEP)

# The black-box tests run the programs that `build` made. TESTS picks some by name.
test: build
	$(CARGO) test --release --locked --workspace -- $(TESTS)

lint:
	@scripts/setup shellcheck
	$(CARGO) fmt --check
	$(CARGO) clippy --release --locked --workspace --all-targets -- -D warnings
	scripts/run shellcheck .ci/run scripts/*

bench: build
	@"$(BUILT)/mlcache" bench hit
	@"$(BUILT)/mlcache" bench memory
	@"$(BUILT)/mlcache" bench sim

# root seldom has a Rust of its own, so `sudo make install` takes what `make` has built.
install: $(if $(SUDO_USER),,build)
	install -d "$(DESTDIR)$(PREFIX)/bin" "$(DESTDIR)$(PREFIX)/lib/mlcache"
	install "$(BUILT)/mlcache" "$(BUILT)/mlcache-proxy" "$(BUILT)/mlcache-server" "$(DESTDIR)$(PREFIX)/bin"
	install "$(BUILT)/libmlcache_hints.so" "$(DESTDIR)$(PREFIX)/lib/mlcache/mlcache_hints.so"
	install "$(BUILT)/libmlcache_volume.so" "$(DESTDIR)$(PREFIX)/lib/mlcache/mlcache_volume.so"
