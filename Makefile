PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
BENCHMARKS ?= layers routing loading paper_phase calibrated rdd spiking sampling microcircuit

.PHONY: demo test lint wheel bench

demo: $(INSTALLED)
	$(BIN)/torchsal demo

test: $(INSTALLED)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy torchsal
	$(BIN)/mypy recipes

wheel: $(INSTALLED)
	.ci/check-wheel

bench: $(INSTALLED)
	$(BIN)/pip install --quiet --editable ".[bench]"
	@for name in $(BENCHMARKS); do echo; echo "== $$name"; $(BIN)/python benchmarks/$$name.py || exit; done

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@
