PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Only the modules in use get compiled, and only once.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest browser sweep floors bench generate screenshot

demo: $(VENV)/installed
	$(BIN)/drotrimm solve sample_data/shop.csv --spec configs/shop.yaml

# Side by side, since mypy uses only one core.
test: $(VENV)/installed-dev
	$(MAKE) --no-print-directory -j2 lint pytest

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal

# The pages in Chromium, which must be on PATH.
browser: $(VENV)/installed-dev
	$(BIN)/pytest -q -m browser tests/pages

# `make sweep TABLES=1000` plans more generated tables.
sweep: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal -m sweep

# The tests again, with every dependency at its lowest declared version.
floors:
	$(PYTHON) -m venv $(VENV)-floors
	$(PYTHON) scripts/floors.py > $(VENV)-floors/constraints.txt
	PIP_CONSTRAINT=$(VENV)-floors/constraints.txt $(MAKE) --no-print-directory VENV=$(VENV)-floors pytest

# `make bench ONLY="tune batch"` runs just those.
bench: $(VENV)/installed-bench
	$(BIN)/python benchmarks/speed.py $(ONLY)

# The sample data, the example specs, the reference pages, and the output shown in the docs.
generate: $(VENV)/installed-dev
	$(BIN)/python scripts/generate.py
	$(BIN)/python scripts/transcripts.py

# The README's picture of a plan page. It needs Chromium too.
screenshot: $(VENV)/installed-dev
	$(BIN)/python scripts/screenshot.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(PIP) .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(PIP) '.[$*]'
	touch $@
