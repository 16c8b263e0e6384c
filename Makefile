PYTHON ?= python3
VENV ?= .venv
# The release the tests run on. `make test TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo test lint install

demo: install
	$(BIN)/kan-pwa compare examples/demo.onnx --radius 1 --solver highs

test: lint
	$(BIN)/pytest -q -n 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(VENV)/.installed

# auto_LiRPA 0.3, pykan and maraboupy declare pins that they do not need, hence --no-deps.
$(VENV)/.installed: setup.cfg Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[gurobi,dask,plot,lirpa,reproduce,dev]"
	$(BIN)/pip install -q --no-deps auto_LiRPA==0.3 "pykan>=0.2.8,<0.3" maraboupy==2.0.0
	touch $@
