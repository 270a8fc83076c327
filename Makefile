PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= build/lowest
REPLICATES ?= 100

.PHONY: demo test lint types unit lowest bench bench-full study

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# comprisk, a peer in the benchmarks, would hold numba back, so it comes without its pins.
$(VENV)/installed-bench: $(VENV)/installed-dev
	$(BIN)/pip install --quiet scikit-learn
	$(BIN)/pip install --quiet --no-deps comprisk==0.8.0
	touch $@

# Each name>=version that pyproject.toml declares is pinned to that version.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -nE '/^\[project\]/,/^\[project.scripts\]/p' $< | grep -oE '"[a-z][^"]*>=[0-9.]+' \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[dev]"
	touch $@

demo: $(VENV)/installed
	mkdir -p build/demo
	$(BIN)/bvcr simulate readmission --rows 436745 --seed 1 --out build/demo/discharges.parquet
	$(BIN)/bvcr fit build/demo/discharges.parquet --model data_schemas/readmission.toml --out build/demo/results --brief

test: lint types unit

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/installed-dev
	$(BIN)/mypy

# The tests start many processes, which would each compile the sources where Python may not keep its bytecode.
unit: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q bvcr tests/helpers
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest -q -n 2

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.run

bench-full: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.run --full

study: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.study --replicates $(REPLICATES)
