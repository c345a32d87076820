BUILD_PACKAGES := build-essential libclang-dev
TEST_PACKAGES := kamailio kamailio-ims-modules sip-tester tshark prometheus python3-venv shellcheck \
	freediameterd debootstrap iproute2 openssl xmlsec1
VENV := target/venv
SCRIPTS := .ci/run packaging/asterisk-root packaging/install-packages packaging/rocksdb-archive

export ROCKSDB_LIB_DIR := $(shell packaging/rocksdb-archive --where)
export ROCKSDB_STATIC := 1

.PHONY: run build test lint bench build-tools test-tools
.NOTPARALLEL:

run: build
	target/release/tariffa demo $(ARGS)

build: build-tools
	cargo build --locked --release

test: test-tools
	@PATH="$$PATH:/usr/sbin" packaging/asterisk-root >/dev/null
	PATH="$(abspath $(VENV))/bin:$$PATH:/usr/sbin" cargo test --locked $(ARGS)

lint: test-tools
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- --deny warnings
	shellcheck $(SCRIPTS)
	$(VENV)/bin/ruff check --no-cache tests packaging
	$(VENV)/bin/ruff format --no-cache --check tests packaging
	$(VENV)/bin/mypy --strict --cache-dir target/mypy packaging/examples

bench: build-tools
	cargo bench --locked --features bench --bench deck --bench tica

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
