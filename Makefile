PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo install test lint bench

demo: .venv/.core
	$(BIN)/bandwatch demo $(ARGS)

install: .venv/.full

test: .venv/.full
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# mypy cannot follow setuptools' package-dir mapping, so it is shown the installed layout as links.
lint: .venv/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/layout/bandwatch
	for part in solver monitor adapters dashboards; do \
		ln -sfn "$(CURDIR)/$$part" .venv/layout/bandwatch/$$part; done
	cd .venv/layout && MYPYPATH=. ../bin/mypy --config-file ../../pyproject.toml -p bandwatch
	PYTHONPATH=.ci $(BIN)/lint-imports

bench: .venv/.full
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/.full: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[dev,tensorflow,bluesky,epics,dask]"
	touch $@ .venv/.core
