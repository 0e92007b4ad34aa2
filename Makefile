PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo docs pictures test test-more test-all lint pytest test-gpu benchmark

demo: $(INSTALLED)
	$(BIN)/sdlra run landau --nx 32 32 32 --nv 32 32 32 --rank 10 --dt 0.02 --t-end 10 --estimate-error --log-dir runs/demo

test: $(INSTALLED)
	$(MAKE) --no-print-directory -j 2 lint docs pytest

docs: $(INSTALLED)
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

pictures: $(INSTALLED)
	$(BIN)/python docs/hooks.py
	$(BIN)/python examples/control_two_stream.py && cp runs/control/energy.png docs/images/gallery_control.png

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

pytest: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow and not thorough"

test-more: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "thorough and not slow"

test-all: test test-more
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# It installs nothing, so that it works on a node without a network.
test-gpu:
	$(if $(wildcard $(INSTALLED)),$(BIN)/python,$(PYTHON)) -m tests.gpu_check $(ARGS)

benchmark: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ARGS)

# pip would compile the bytecode on one core, the libraries' own tests included, which triples the time.
$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile "$(TORCH)" -e ".[dev,docs]"
	-$(BIN)/python -m compileall -qq -j 0 -x '/(tests|torch/testing)/' .venv/lib
	touch $@
