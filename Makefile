# Each target makes the environment that it needs. Another interpreter: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With QUICK=1, test, test-oldest and test-newest run only the tests listed in .ci/quick-tests.
TESTS ?= $(if $(QUICK),@.ci/quick-tests,-n 2 --dist loadfile -m "not example and not slow")
NEWEST_PYTHON ?= $$(.ci/newest-python)

.PHONY: demo test test-slow test-oldest test-newest lint examples docs package

demo: $(VENV)/.with-nothing
	$(BIN)/fmab demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest $(TESTS)

# The tests that take the longest.
test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 -m slow

# Every dependency at the lower bound that pyproject.toml declares.
test-oldest: .venv-oldest/.ready
	.venv-oldest/bin/python -m pytest $(TESTS)

# The newest Python, with the newest release of every dependency.
test-newest: .venv-newest/.ready
	.venv-newest/bin/python -m pytest $(TESTS)

# The notebooks, and the Python in the README and docs/.
examples: $(VENV)/.with-dev
	$(BIN)/python -m pytest -n 2 -m example

# The manual as a site, in site/. A broken link or anchor fails the build.
docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build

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

.venv-oldest/.ready: pyproject.toml
	test -x $(@D)/bin/python || $(PYTHON) -m venv --clear $(@D)
	$(PYTHON) .ci/lower-bounds.py > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --no-compile -c $(@D)/bounds.txt --editable ".[test]"
	touch $@

.venv-newest/.ready: pyproject.toml
	test -x $(@D)/bin/python || "$(NEWEST_PYTHON)" -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --upgrade --upgrade-strategy eager \
		--editable ".[test]"
	touch $@
