PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest lint bench

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/qltf analyze examples/paper.toml

test: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow

# A quick part of the suite on the lowest versions that pyproject.toml allows. The extras `files`
# and `sysidentpy` need a later NumPy than the package does, so they come second.
LOWEST := .venv-lowest/bin/python
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST) -m pip install --quiet --editable . pytest pytest-xdist mpmath openpyxl \
		$$($(LOWEST) tests/lowest.py core plot tables netcdf control sympy)
	$(LOWEST) -m pytest -q -n 2 --dist loadfile -m "not slow" tests/test_simulate.py \
		tests/test_release.py tests/test_response_curve.py tests/test_finite_elements.py
	$(LOWEST) -m pip install --quiet $$($(LOWEST) tests/lowest.py files sysidentpy)
	$(LOWEST) -m pytest -q -n 2 -m "not slow" tests/test_read_*.py tests/test_neighbours.py

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks
