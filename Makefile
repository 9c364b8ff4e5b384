# Each command sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(wildcard torchlr/sparse/native/*)

.PHONY: demo test lint benchmark gpu

demo: $(VENV)/has-demo
	$(BIN)/python examples/movielens.py

test: $(VENV)/has-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make benchmark DATA=folder
benchmark: $(VENV)/has-benchmark
	$(BIN)/python benchmarks/peers.py $(if $(DATA),--data $(DATA),--problems large scarce)

# This one alone takes $(PYTHON) as it is, since a GPU's torch is installed by hand and its machine may have no network.
gpu:
	$(PYTHON) benchmarks/gpu.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml setup.py constraints-dev.txt $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints-dev.txt --editable ".[$*]"
	touch $@
