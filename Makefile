PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks docs

demo: $(VENV)/.installed
	$(BIN)/hydro-opt schedule demo --time-limit 20

test: lint
	$(BIN)/python -m pytest --numprocesses 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Two at a time. The files are left as they are.
notebooks: $(VENV)/.installed-dev
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 600

docs: $(VENV)/.installed
	$(BIN)/python docs/keys.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hydro-opt needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg setup.py | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: setup.cfg setup.py | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check --editable '.[dev]'
	touch $(VENV)/.installed $@
