PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo install test test-lowest lint docs layout bench

demo: .venv/.core
	$(BIN)/bandwatch demo $(ARGS)

install: .venv/.full

test: .venv/.full
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# These load most dependencies in little time. Give LOWEST=tests for all of the tests.
LOWEST ?= tests/test_released.py tests/events/test_table_layouts.py \
	$(patsubst %,tests/adapters/test_%.py,band_files epics sockets)

# Each dependency is at the lower bound that pyproject.toml states.
test-lowest: .venv/lowest/.done
	NUMBA_CACHE_DIR=$(CURDIR)/.venv/lowest/numba .venv/lowest/bin/python -m pytest -n 2 $(LOWEST) $(ARGS)

lint: .venv/.full layout
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .venv/layout && MYPYPATH=. ../bin/mypy --config-file ../../pyproject.toml -p bandwatch
	PYTHONPATH=.ci $(BIN)/lint-imports

docs: .venv/.full layout
	$(BIN)/mkdocs build $(ARGS)

# mypy and mkdocstrings cannot follow setuptools' package-dir mapping, so they are shown the
# installed layout as links.
layout:
	mkdir -p .venv/layout/bandwatch
	for part in solver monitor adapters dashboards; do \
		ln -sfn "$(CURDIR)/$$part" .venv/layout/bandwatch/$$part; done

bench: .venv/.full
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/.full: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev,docs,tensorflow,bluesky,epics,dask]"
	touch $@ .venv/.core

.venv/lowest/.done: pyproject.toml
	$(PYTHON) -m venv .venv/lowest
	grep -oE '[A-Za-z0-9_-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml \
		| sed -E 's/(\[.*\])?>=/==/' | grep -v setuptools > .venv/lowest/bounds.txt
	.venv/lowest/bin/python -m pip install --quiet --no-compile --prefer-binary \
		--constraint .venv/lowest/bounds.txt --editable ".[dev,tensorflow,bluesky,epics,dask]"
	touch $@
