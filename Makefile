CARGO ?= cargo

PREFIX ?= /usr/local
# For a cross build: Rust's name for the target, and a command that runs its programs.
TARGET =
RUNNER =

OUT = $(or $(CARGO_TARGET_DIR),target)
PROGRAM = $(OUT)/$(if $(TARGET),$(TARGET)/)release/ccid-bridge
RUFF = $(OUT)/ruff/bin/ruff
MYPY = $(OUT)/ruff/bin/mypy
SOURCES = Cargo.toml Cargo.lock build.rs $(shell find src crates/driver crates/tools config ifd-bundle packaging systemd -type f)
# A commit changes the version and no source. Going by what the program says, not by the times of
# git's files, keeps a `git gc` from starting a build.
COMMIT := $(if $(wildcard .git),$(shell git rev-parse --quiet --verify HEAD 2>/dev/null | cut -c -7))
NEW_COMMIT = $(if $(COMMIT),$(shell grep -qsF .g$(COMMIT) $(PROGRAM) || echo new-commit))
# The last release, from whose package a test upgrades.
RELEASED = f7d4c9a
NO_HISTORY = $(shell git cat-file -e $(RELEASED) 2>/dev/null || echo --skip upgrade::every_setting)
STAGED = $(if $(DESTDIR),--root "$(DESTDIR)")

# `make install` sets up this machine's configuration, not the one being tried out.
unexport CCID_BRIDGE_CONFIG

.PHONY: build install uninstall deb demo test test-vm lint audit bench soak fuzz new-commit

build: $(PROGRAM)

# A rule for the file, so that `make && sudo make install` runs no cargo as root.
$(PROGRAM): $(SOURCES) $(NEW_COMMIT)
	@scripts/setup build
	$(CARGO) build --release --locked $(if $(TARGET),--target $(TARGET))
	@touch $@

install: $(PROGRAM)
	$(RUNNER) $(PROGRAM) install --prefix "$(PREFIX)" $(STAGED)

uninstall: $(PROGRAM)
	$(RUNNER) $(PROGRAM) uninstall $(STAGED)

deb: $(PROGRAM)
	@scripts/setup deb
	CARGO="$(CARGO)" scripts/build-deb $(OUT)/debian $(PROGRAM) $(RUNNER)

demo:
	@scripts/setup demo
	$(CARGO) run --locked --quiet -- demo

test:
	@scripts/setup test
	[ -d $(OUT)/ndeflib ] || /usr/bin/python3 -m pip install --quiet --target $(OUT)/ndeflib ndeflib==0.3.3
	CARGO="$(CARGO)" scripts/test $(NO_HISTORY)
	$(if $(NO_HISTORY),@echo "The upgrade was NOT tested: this copy lacks commit $(RELEASED)." >&2)

# ARGS goes to pytest: make test-vm ARGS="-k 'debian13 and serial'"
test-vm: deb
	@scripts/setup test-vm
	tests/vm/run $(OUT)/vm $(PROGRAM) $(OUT)/debian/*_amd64.deb $(ARGS)

lint:
	@scripts/setup lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) fmt --check --manifest-path fuzz/Cargo.toml
	$(CARGO) clippy --locked --all-targets --manifest-path fuzz/Cargo.toml --target-dir $(OUT) -- -D warnings
	shellcheck .ci/run scripts/* crates/testing/rig/*.sh packaging/debian/p* tests/vm/prepare tests/vm/run tests/vm/build-arm
	[ -x $(MYPY) ] || { /usr/bin/python3 -m venv $(OUT)/ruff && $(OUT)/ruff/bin/pip install --quiet ruff==0.17.8 mypy==2.5.0; }
	$(RUFF) format --no-cache --config tests/vm/ruff.toml --check tests examples
	$(RUFF) check --no-cache tests
	$(RUFF) check --no-cache --config tests/vm/ruff.toml examples
	$(MYPY) --strict --ignore-missing-imports --cache-dir $(OUT)/mypy examples/gate.py

audit:
	@scripts/setup audit
	CARGO="$(CARGO)" scripts/audit $(OUT)/cargo-deny

# ARGS picks measures, adds a driver or names another pcscd:
#   make bench ARGS="latency --driver /path/to/library.so --pcscd /path/to/folder"
bench:
	@scripts/setup bench
	$(CARGO) bench --locked --bench pcscd -- $(ARGS)

# ARGS goes to the first part. With PCSCD=/path/to/folder, that pcscd gets half of the crowd's swaps.
soak:
	@scripts/setup demo
	$(CARGO) bench --locked --bench soak -- $(ARGS)
	$(CARGO) bench --locked --bench crowd -- --swaps $(if $(PCSCD),10000,20000)
	$(if $(PCSCD),$(CARGO) bench --locked --bench crowd -- --swaps 10000 --pcscd "$(PCSCD)")
	EXPLORE=all $(CARGO) test --locked --test explore no_interleaving -- --nocapture

fuzz:
	@scripts/setup build
	scripts/fuzz $(ARGS)
