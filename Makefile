BUILD_PACKAGES := build-essential libclang-dev
TEST_PACKAGES := kamailio kamailio-ims-modules sip-tester tshark prometheus python3-venv shellcheck \
	freediameterd debootstrap iproute2 openssl xmlsec1 postgresql pgbouncer strace chromium curl faketime \
	freeradius-utils ocserv openconnect hostapd wpasupplicant kamailio-radius-modules \
	strongswan-charon strongswan-swanctl libcharon-extra-plugins libstrongswan-standard-plugins
VENV := target/venv

SCRIPTS := .ci/run packaging/asterisk-root packaging/debian-root packaging/install-packages packaging/rocksdb-archive \
	packaging/postgres packaging/try-cluster packaging/debian/build packaging/debian/p* \
	benches/baseline/serve tests/fuzz/run tests/on-postgres

export ROCKSDB_LIB_DIR := $(shell packaging/rocksdb-archive --where)
export ROCKSDB_STATIC := 1

.PHONY: run build cluster deb test quick lint bench fuzz build-tools test-tools
.NOTPARALLEL:

# Without optimisation, which takes a quarter of the time, and is fast enough to try things.
run: build-tools
	@echo "Compiling Tariffa for a first look. For production, run: make build"
	cargo build --locked
	target/debug/tariffa demo $(ARGS)

build: build-tools
	cargo build --locked --release

cluster: build
	@packaging/install-packages postgresql
	packaging/try-cluster target/release/tariffa tariffa-cluster

deb: build
	packaging/debian/build target/release/tariffa target

test: export PATH := $(abspath $(VENV))/bin:$(PATH):/usr/sbin
test: test-tools
	@packaging/debian-root asterisk >/dev/null
	@packaging/debian-root kamailio >/dev/null
	cargo test --locked $(ARGS)
	tests/on-postgres cargo test --locked --test e2e $(ARGS) -- --skip cluster::

# For the edit loop: the tests beside the code, without the long random histories.
quick: build-tools
	cargo test --locked --lib -- --skip twins:: --skip simulator:: $(ARGS)

lint: test-tools
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- --deny warnings
	shellcheck $(SCRIPTS)
	$(VENV)/bin/ruff check --no-cache benches tests packaging
	$(VENV)/bin/ruff format --no-cache --check benches tests packaging
	$(VENV)/bin/mypy --strict --cache-dir target/mypy benches packaging/examples

bench: build
	@packaging/install-packages erlang-diameter erlang-dev postgresql python3
	rustc -O --edition 2024 --out-dir target benches/baseline/floor.rs
	python3 benches/measure.py $(ARGS)
	$(if $(ARGS),,cargo bench --locked --features bench --bench stages --bench deck --bench tica)

fuzz: build-tools
	tests/fuzz/run $(or $(ARGS),600)

build-tools:
	@packaging/install-packages $(BUILD_PACKAGES)
	@packaging/rocksdb-archive >/dev/null

test-tools: build-tools
	@packaging/install-packages $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory --silent $(VENV)/installed

$(VENV)/installed: tests/peers/requirements.txt
	@echo "Installing Python packages into $(VENV):" $$(cat $<)
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	touch $@
