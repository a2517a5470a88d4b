PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PEER := .venv-orthority
S3 := .venv-seaweedfs

.PHONY: install demo test lint check bench lock

install: $(READY)

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pano-ops needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python .ci/install.py
	touch $@

demo: $(READY)
	$(BIN)/pano demo demo

test: $(READY) $(if $(shell command -v micromamba),$(S3)/bin/weed)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

$(S3)/bin/weed:
	micromamba create --quiet --yes --prefix $(CURDIR)/$(S3) --channel conda-forge seaweedfs=4.18

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: $(READY)
	$(MAKE) --jobs 2 --keep-going lint test

bench: $(READY) $(PEER)/bin/oty
	$(BIN)/python -m benchmarks $(ONLY)

# orthority is AGPL, and only ever run as a command of its own.
$(PEER)/bin/oty:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install --quiet orthority==0.7.0

lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock
