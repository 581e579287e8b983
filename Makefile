# Each target builds .venv for itself. Another Python: make test PYTHON=python3.12 VENV=.venv-3.12
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test docs lint try-manual try-benchmarks try-installs

demo: $(VENV)/installed
	$(BIN)/corsair demo --out demo --overwrite

test: $(VENV)/installed-test
	$(BIN)/python -m compileall -q hardware daemon stan analysis tools tests/support
	@# Three workers keep two cores busy, since many tests wait for a daemon.
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m "not manual"

try-manual: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 -m manual tests/tools/test_docs.py

try-benchmarks: $(VENV)/installed-test
	$(BIN)/python tools/benchmarks/run_smallest.py

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build
	@echo "Open docs/_build/index.html"

# These make environments of their own, from the wheel.
try-installs:
	$(PYTHON) tools/try_installs.py least newest cmdstan

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@# The checker of FITS headers asks for an older astropy than ours, and works with either.
	$(if $(filter test,$*),$(BIN)/python -m pip install --quiet --no-deps solarnet_metadata==3.2.4)
	touch $@
