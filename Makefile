PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
RUNS := .venv/.runs
PEER := .venv-orthority
CARS := .venv-cars
COLMAP := .venv-colmap
XDEM := .venv-xdem
S3 := .venv-seaweedfs
RTSP := .venv-mediamtx
FFMPEG := .venv-ffmpeg
GDAL := .venv-gdal
QGIS := .venv-qgis
# The newest Python for which every dependency has wheels.
NEWEST := 3.14
CONDA := micromamba create --quiet --yes --channel conda-forge --prefix $(CURDIR)/
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow test-thorough test-newest test-lowest lint docs check bench lock

install: $(READY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pano-ops needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(READY): pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/python .ci/install.py
	touch $@ $(RUNS)

$(RUNS): pyproject.toml requirements.lock | $(BIN)/pip
	$(BIN)/python .ci/install.py --runtime
	touch $@

# Modules are compiled as they are first imported, and kept.
demo: $(RUNS)
	@PYTHONDONTWRITEBYTECODE= $(BIN)/pano demo demo --quick

test: $(READY) $(if $(shell command -v micromamba),$(S3)/bin/weed)
	$(PYTEST) -m "not slow"

test-slow: $(READY) $(if $(shell command -v micromamba),$(S3)/bin/weed $(QGIS)/bin/qgis $(RTSP)/bin/mediamtx $(FFMPEG)/bin/ffmpeg)
	$(PYTEST) -m "slow and not thorough"

test-thorough: $(READY) $(XDEM)/bin/xdem
	$(PYTEST) -m thorough

test-newest: $(READY) $(S3)/bin/weed .venv-$(NEWEST)/bin/python
	$(BIN)/python .ci/versions.py highest .venv-$(NEWEST)/bin/python

test-lowest: $(READY) $(S3)/bin/weed .venv-3.11/bin/python
	$(BIN)/python .ci/versions.py lowest-direct .venv-3.11/bin/python

$(S3)/bin/weed:
	$(CONDA)$(S3) seaweedfs=4.18

$(RTSP)/bin/mediamtx:
	$(CONDA)$(RTSP) mediamtx=1.17

$(FFMPEG)/bin/ffmpeg:
	$(CONDA)$(FFMPEG) ffmpeg=9

$(GDAL)/bin/gdalwarp:
	$(CONDA)$(GDAL) gdal=3.13

$(QGIS)/bin/qgis:
	$(CONDA)$(QGIS) qgis=3.44

.venv-3.%/bin/python:
	$(CONDA).venv-3.$* python=3.$*

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m docs.generate
	$(BIN)/mkdocs build --quiet

check: $(READY)
	$(MAKE) --jobs 2 --keep-going lint test

bench: $(READY) $(PEER)/bin/oty $(CARS)/bin/cars $(COLMAP)/.ready $(FFMPEG)/bin/ffmpeg $(GDAL)/bin/gdalwarp
	$(BIN)/python -m benchmarks $(ONLY)

# orthority is AGPL, and only ever run as a command of its own.
$(PEER)/bin/oty:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install --quiet orthority==0.7.0

$(CARS)/bin/cars:
	$(PYTHON) -m venv $(CARS)
	$(CARS)/bin/pip install --quiet cars==1.3.0

$(COLMAP)/.ready:
	$(PYTHON) -m venv $(COLMAP)
	$(COLMAP)/bin/pip install --quiet pycolmap==4.2.1
	touch $@

$(XDEM)/bin/xdem:
	$(PYTHON) -m venv $(XDEM)
	$(XDEM)/bin/pip install --quiet xdem==0.2.3 scikit-gstat
	touch $@

lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock
