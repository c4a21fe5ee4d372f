# Each target sets up what it needs in $(VENV). Only Python 3.11 or later is required.
PYTHON ?= python3
VENV ?= .venv
INSTALL_FLAGS ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet $(INSTALL_FLAGS) --editable

.PHONY: demo test test-slow test-install lint docs examples benchmark gpu-check clean
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.installed
	$(BIN)/jaxprice demo

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-install:
	PYTHON=$(PYTHON) .ci/install

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/python -m mkdocs build --strict

examples: $(VENV)/.installed
	$(BIN)/python -m manual

benchmark: $(VENV)/.with-peers
	$(BIN)/python -m benchmarks

# This installs nothing, as a machine with a GPU often has no network.
OUTPUT ?= gpu-results
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu --output $(OUTPUT)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build dist site *.egg-info jaxprice-demo gpu-results
