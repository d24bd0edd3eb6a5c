PREFIX ?= /usr/local
CARGO := scripts/run cargo
BUILT := $(or $(CARGO_TARGET_DIR),target)/release

# The extension is built for the PostgreSQL that PG_CONFIG names, or else for Debian's 15.
MAJOR := $(if $(PG_CONFIG),$(shell "$(PG_CONFIG)" --version | sed 's/[^0-9]*\([0-9]*\).*/\1/'),15)
ALL := --release --locked --workspace --no-default-features --features mlcache_hints/pg$(MAJOR)
# The black-box tests that depend most on PostgreSQL's version.
CORE := stale_pages outages warm_starts guest stress explain read_ahead sql_objects hints pruning steering direct dormancy a_wait_on_the_tier
# So that the tests run that one too, whichever others have been built for.
TESTED := PG_CONFIG="$$(scripts/pg_config --bindir)/pg_config"

# make takes `--keep` for its own `--keep-going`, and passes it on as the letter k.
KEEP := $(if $(findstring k,$(firstword -$(MAKEFLAGS))),--keep)

.PHONY: build extension deb demo test test-core test-slow test-released test-all test-suites lint bench install
.NOTPARALLEL:

build:
	@scripts/setup
	@case "$(MAJOR)" in 1[5-8]) ;; *) echo "PG_CONFIG must name the pg_config of PostgreSQL 15 to 18" >&2; exit 1 ;; esac
	$(CARGO) build $(ALL)
	@install "$(BUILT)/libmlcache_hints.so" "$(BUILT)/libmlcache_hints-$(MAJOR).so"

# For programs that `cargo install` has built.
extension:
	@scripts/setup
	$(CARGO) build --release --locked --package mlcache_hints --no-default-features --features pg$(MAJOR)
	@install "$(BUILT)/libmlcache_hints.so" "$(BUILT)/libmlcache_hints-$(MAJOR).so"

deb: build
	@scripts/setup dpkg-dev
	scripts/deb "$(BUILT)"

demo: build
	@"$(BUILT)/mlcache" demo $(KEEP)

# The black-box tests run the programs that `build` made. TESTS picks some by name.
test: build
	$(TESTED) $(CARGO) test $(ALL) -- $(TESTS)

test-core: build
	$(TESTED) $(CARGO) test $(ALL) --test black_box -- $(or $(TESTS),$(CORE))

test-16 test-17 test-18: test-%:
	found=$$(scripts/postgresql $*) && $(MAKE) test-core PG_CONFIG="$$found"

# These need root and Docker.
test-slow: deb
	@scripts/setup redis-server
	base=$$(scripts/base-image) && BASE=$$base $(TESTED) \
		$(CARGO) test $(ALL) --test black_box -- --ignored --test-threads=1 $(or $(TESTS),slow)

# These build version 0.1.0 the first time, unless MLCACHE_RELEASED names a folder with its programs.
test-released: build
	released=$$(scripts/released) && MLCACHE_RELEASED=$$released $(TESTED) \
		$(CARGO) test $(ALL) --test black_box -- --ignored $(or $(TESTS),released::)

test-all: test test-slow test-released test-16 test-17 test-18

test-suites: build
	suites=$$(scripts/suites) && $(TESTED) "$(BUILT)/mlcache-suites" "$$suites"

lint:
	@scripts/setup shellcheck
	$(CARGO) fmt --check
	$(CARGO) clippy $(ALL) --all-targets -- -D warnings
	scripts/run shellcheck .ci/run scripts/* packaging/*/* docker/install-package docker/start-postgres

bench: build
	@"$(BUILT)/mlcache" bench wire
	@"$(BUILT)/mlcache" bench overhead
	@"$(BUILT)/mlcache" bench sim

# root seldom has a Rust of its own, so `sudo make install` takes what `make` has built.
install: $(if $(SUDO_USER),,build)
	install -d "$(DESTDIR)$(PREFIX)/bin" "$(DESTDIR)$(PREFIX)/lib/mlcache"
	install "$(BUILT)/mlcache" "$(BUILT)/mlcache-proxy" "$(BUILT)/mlcache-server" "$(DESTDIR)$(PREFIX)/bin"
	install "$(BUILT)/libmlcache_volume.so" "$(DESTDIR)$(PREFIX)/lib/mlcache/mlcache_volume.so"
	for library in "$(BUILT)"/libmlcache_hints-1?.so; do \
		install "$$library" "$(DESTDIR)$(PREFIX)/lib/mlcache/$${library##*/lib}" || exit; \
	done
