# Each target makes the environment that it needs. Another interpreter: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint examples package

demo: $(VENV)/.with-nothing
	$(BIN)/fmab demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not example"

# The notebooks, and the Python in the README and docs/.
examples: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n 2 -m example

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A wheel and a git install each run the demo outside the checkout, in a new environment.
package: $(VENV)/.with-dev
	bash .ci/check-package $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter nothing,$*),,[$*])"
	touch $@
