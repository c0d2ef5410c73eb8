PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# Libraries are compiled when first imported. Each process would do it again without this.
unexport PYTHONDONTWRITEBYTECODE

# The tests that need no torch, and what setup.cfg requires for them.
WITHOUT_TORCH := desim tests/test_architecture.py $(addprefix tests/, analysis cli \
	compiled core inputs models optimize plots running tables tracing twin wrapping)
REQUIRED := sed -n '/^install_requires/,/^$$/s/^ *//p' setup.cfg | grep -v -e torch -e ' ='

.PHONY: demo test lint collect test-python test-lowest bench docs

demo: .venv/.base
	$(BIN)/desim demo

test: .venv/.dev
	$(MAKE) --jobs 2 lint collect
	$(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compiles the imports once, on the core that mypy leaves idle, for both test workers.
collect: .venv/.dev
	$(BIN)/pytest -qqq --collect-only --no-header | tail -n 1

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
	$(BIN)/python -m benchmarks $(if $(QUICK),--quick) $(if $(RESUME),--resume) $(ONLY)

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
