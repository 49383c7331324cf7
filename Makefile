# Python compiles the few modules that are used, and keeps them. pip would take a minute to compile them all.
unexport PYTHONDONTWRITEBYTECODE

PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

.PHONY: demo test test-wide docs test-oldest lint wheel

demo: .venv/core
	$(BIN)/shifr run gmm --out runs/demo

test: .venv/all
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# torch's own operator samples, other platforms, and many drawn runs.
test-wide: .venv/all
	OPENBLAS_NUM_THREADS=1 SHIFR_RUNS=300 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal \
		tests/wide tests/solvers/integration/test_whole_runs.py

docs: .venv/docs
	$(BIN)/sphinx-build --fail-on-warning --quiet --fresh-env docs build/site
	@echo "Open build/site/index.html in a browser."

test-oldest: .venv-oldest/all
	.venv-oldest/bin/pytest --quiet --numprocesses 2 --dist worksteal

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p shifr

wheel: .venv/all
	$(BIN)/python .ci/check_wheel.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dask,bayes,bench,dev]"
	touch $@ .venv/core

.venv/docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	touch $@ .venv/core

.venv-oldest/all: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[dask,bayes,dev]"
	touch $@
