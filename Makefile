PYTHON ?= python3
VENV ?= .venv
# The release the tests run on. `make test TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: demo docs quick test test-slow test-minimum lint kernels install

demo: install
	$(BIN)/kan-pwa compare examples/iris.onnx --center=-0.9,1,-1.3,-1.3 --radius 0.5 --outputs 0 --solver highs

test: install
	$(MAKE) -j2 kernels lint docs
	$(BIN)/pytest -q -n 2 -rs -m "not slow"

# The tests that tests/slow.txt lists.
test-slow: kernels
	$(BIN)/pytest -q -n 2 -rs -m slow

QUICK := bases abstraction milp kernels propagation/test_backward.py properties api/test_bounds.py \
	api/test_verification.py formats/test_onnx_fastkan.py lirpa/test_relu_module.py cli/test_commands.py
quick: lint
	$(BIN)/pytest -q -n 2 -m "not slow" $(addprefix tests/,$(QUICK))

# Compiling takes a minute on one core, which the checks can share.
kernels: install
	$(BIN)/python -c "import kan_pwa_plugin as kp; kp.bounds('examples/demo.onnx', 0, 1, max_subproblems=1)"

# The site is build/site/index.html. mkdocstrings lays out signatures with the ruff that it finds on the PATH.
docs: install
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

# The oldest releases that setup.cfg admits, in front of the environment. Gurobi's old pip licences have expired.
MINIMUM := numpy==1.26.0 scipy==1.11.1 onnx==1.16.0 onnxruntime==1.18.0 highspy==1.11.0 click==8.2.0 rich==13.0.0 \
	PyYAML==6.0 "dask[distributed]==2024.1.0" matplotlib==3.9.0 "pandas<3" "pyparsing<3.3"
test-minimum: install
	$(BIN)/pip install -q --no-compile --upgrade --target $(VENV)/minimum $(MINIMUM)
	PYTHONPATH=$(abspath $(VENV)/minimum) $(BIN)/pytest -q tests/milp tests/formats/test_export.py \
		tests/abstraction/test_saved_form.py tests/cli/test_commands.py tests/plots/test_pictures.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: $(VENV)/.installed

# auto_LiRPA 0.3, pykan and maraboupy declare pins that they do not need, hence --no-deps.
# Without bytecode for modules that are never imported, installing takes half as long.
$(VENV)/.installed: setup.cfg Makefile
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile "$(TORCH)"
	$(BIN)/pip install -q --no-compile -e ".[gurobi,dask,pyomo,plot,lirpa,reproduce,docs,dev]"
	$(BIN)/pip install -q --no-compile --no-deps auto_LiRPA==0.3 "pykan>=0.2.8,<0.3" maraboupy==2.0.0
	touch $@
