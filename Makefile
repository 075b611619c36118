PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
LOWEST := .venv/lowest
TOO_OLD := torchstock needs Python 3.11 or newer; name one, as in: make serve PYTHON=python3.12

# The tests that lean most on other packages: readers, tables, the command line, plots, logs and launches.
LOWEST_TESTS := tests/data tests/report tests/test_files.py tests/test_formats.py \
	tests/cli/test_commands.py tests/cli/test_platforms.py tests/cli/test_workbench.py tests/cli/test_survey_commands.py \
	tests/fitting/test_runner.py tests/advice/test_forecast.py tests/advice/test_resuming.py \
	tests/catch_samples/test_catch.py tests/survey/test_keys.py

# Only the modules that get imported are compiled, once each, instead of all of torch at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo serve docs lint pytest test test-slow test-device test-browser test-lowest test-all

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "$(TOO_OLD)")'
	@echo "Installing into .venv. The first time, this takes some minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

$(LOWEST)/installed: .venv/installed .ci/lowest.py
	$(BIN)/python .ci/lowest.py $(LOWEST)
	touch $@

demo: .venv/installed
	rm -rf demo-output
	$(BIN)/torchstock demo --out demo-output

serve: .venv/installed
	mkdir -p demo-assessments && echo '*' > demo-assessments/.gitignore
	$(BIN)/torchstock serve demo-assessments --demo --open

docs: .venv/installed
	$(BIN)/mkdocs build --strict

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

pytest: .venv/installed
	$(BIN)/python $(PYTEST) -m "not slow and not fake_device and not browser"

test: .venv/installed
	$(MAKE) --no-print-directory --jobs 2 lint pytest

test-slow: .venv/installed
	$(BIN)/python $(PYTEST) -m "slow and not fake_device and not browser"

# One file, so its tests are dealt out singly. It needs g++.
test-device: .venv/installed
	$(BIN)/python $(PYTEST) --dist load -m fake_device tests/engine/test_fake_device.py

# It needs Chromium on the PATH.
test-browser: .venv/installed
	$(BIN)/python -m pytest -m browser tests/web tests/report/test_browser.py

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python $(PYTEST) -m "not slow and not browser" $(LOWEST_TESTS)

test-all:
	$(MAKE) --no-print-directory --keep-going test test-slow test-device test-browser test-lowest docs
