.PHONY: demo build test lint bench deb fuzz captures

TARGET := $(or $(CARGO_TARGET_DIR),target)
SCHEMA := tests/monitoring/schema
# The live tests mostly wait, so more of them than there are cores can run at once.
TEST_THREADS := 6

demo: build
	$(TARGET)/release/tapdiff replay captures/firewall/upstream.pcap captures/firewall/downstream.pcap

build:
	@scripts/install-missing build
	cargo build --release --locked

test:
	@scripts/install-missing test
	test -d $(SCHEMA)/node_modules || npm ci --prefix $(SCHEMA) --no-audit --no-fund
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-$(TEST_THREADS)} cargo test --locked

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings

bench:
	@scripts/install-missing bench
	cargo bench --locked --bench '*'

deb: build
	@scripts/install-missing deb
	packaging/build-deb $(TARGET)/release/tapdiff $(TARGET)/debian

fuzz:
	@scripts/install-missing fuzz
	fuzz/run

captures:
	@scripts/install-missing build
	cargo run --locked --example make_captures -- captures
