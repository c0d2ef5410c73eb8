PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# The tests that need no torch, and what setup.cfg requires for them.
WITHOUT_TORCH := desim tests/test_architecture.py $(addprefix tests/, analysis cli \
	compiled core inputs models optimize plots running tables tracing twin wrapping)
REQUIRED := sed -n '/^install_requires/,/^$$/s/^ *//p' setup.cfg | grep -v -e torch -e ' ='

.PHONY: demo test test-python test-lowest bench docs

demo: .venv/.base
	$(BIN)/desim demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile

# On another Python, with the newest libraries: make test-python PYTHON=python3.14
test-python:
	$(call test_without_torch,$(REQUIRED))

# With the oldest release of each library that setup.cfg allows. Use Python 3.11.
# Old libraries call what their own newer dependencies deprecate, so that is let pass.
test-lowest:
	$(call test_without_torch,$(REQUIRED) | sed 's/>=/==/',-W ignore::DeprecationWarning)

define test_without_torch
	$(PYTHON) -m venv --clear build/$@
	$(1) > build/$@/requirements.txt
	build/$@/bin/pip install --quiet -r build/$@/requirements.txt ciw hypothesis pytest
	PYTHONPATH=$(CURDIR) DESIM_TEST_WITHOUT_TORCH=1 build/$@/bin/pytest -q $(2) $(WITHOUT_TORCH)
endef

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(if $(QUICK),--quick) $(ONLY)

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ .venv/.base
