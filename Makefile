PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-peers lint bench

demo: .venv/.installed
	$(BIN)/pp-ext demo

test: .venv/.installed-test
	$(BIN)/pytest -n 2

test-peers: .venv/.installed-test .venv/.installed-bench
	$(BIN)/pytest -n 2 -m peers

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-test .venv/.installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
