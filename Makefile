PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test test-gpu benchmark

demo: $(INSTALLED)
	$(BIN)/sdlra run landau --nx 32 32 32 --nv 32 32 32 --rank 10 --dt 0.02 --t-end 10 --log-dir runs/demo

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

test-gpu: $(INSTALLED)
	$(BIN)/pytest -m "cuda or multi_gpu"

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ARGS)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 -e ".[dev]"
	touch $@
