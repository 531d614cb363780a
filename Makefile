CARGO ?= cargo
# The end-to-end tests mostly wait out the protocol's delays, so many can run at once.
TEST_THREADS ?= 12
# The few tests that need two users show as ignored for anyone but root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),--include-ignored)

.PHONY: build demo test lint

build:
	@scripts/setup build
	$(CARGO) build --release --locked

demo:
	@scripts/setup demo
	$(CARGO) run --locked --quiet -- demo

test:
	@scripts/setup test
	$(CARGO) test --locked --no-fail-fast -- --test-threads=$(TEST_THREADS) $(AS_ROOT)

lint:
	@scripts/setup lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked --lib --no-default-features -- -D warnings
	shellcheck .ci/run scripts/* tests/setup/*.sh
