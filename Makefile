PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
BRIAN2 := .venv/brian2
BENCHMARKS ?= layers fused routing loading paper_phase calibrated schedule sharing devices substrate rdd spiking sampling microcircuit

.PHONY: demo test slow lint docs wheel floors bench

demo: $(INSTALLED)
	$(BIN)/torchsal demo

test: $(INSTALLED)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

slow: $(BRIAN2)
	PYTHONPATH=$(BRIAN2) $(BIN)/pytest -n auto --maxprocesses 4 -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy torchsal
	$(BIN)/mypy recipes examples

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

wheel: $(INSTALLED)
	.ci/check-wheel

floors:
	PYTHON=$(PYTHON) .ci/floors

bench: $(INSTALLED)
	@for name in $(BENCHMARKS); do echo; echo "== $$name"; $(BIN)/python benchmarks/$$name.py || exit; done

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@

# Brian2 needs an older NumPy, which only the slow tests see.
$(BRIAN2): $(INSTALLED)
	rm -rf $@
	$(BIN)/pip install --target $@ "brian2>=2.9,<3" "numpy<2.4"
