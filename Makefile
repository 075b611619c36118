PYTHON ?= python3
BIN := .venv/bin
MARKS := not slow

# Only the modules that get imported are compiled, once each, instead of all of torch at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint pytest

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: .venv/installed
	rm -rf demo-output
	$(BIN)/torchstock demo --out demo-output

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pytest: .venv/installed
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "$(MARKS)"

test: .venv/installed
	$(MAKE) --no-print-directory --jobs 2 lint pytest

test-all:
	$(MAKE) --no-print-directory test MARKS=
