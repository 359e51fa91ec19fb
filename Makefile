PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest

.PHONY: demo test test-peers test-oldest lint bench

demo: .venv/.installed
	$(BIN)/pp-ext demo

test: .venv/.installed-test
	$(BIN)/pytest -n 2

test-peers: .venv/.installed-test .venv/.installed-bench
	$(BIN)/pytest -n 2 -m peers

# The other power-flow tests compare with behaviour that pandapower gained after 3.2.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest tests/test_cli.py tests/test_cli_json.py tests/test_networks.py \
		tests/test_powerflow.py::test_pandapowers_own_nets tests/test_powerflow.py::test_bundled_grids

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

# pandapower 3.2.0 imports lxml without declaring it.
$(OLDEST)/.installed: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --editable . pandapower==3.2.0 lxml pytest hypothesis openpyxl
	touch $@
