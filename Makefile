PYTHON ?= python3
# The version that the tests and timings were made with. Pip picks the build for this machine.
TORCH ?= torch==2.13.0
BIN := .venv/bin
# The GPU's kernels, if the machine has a card.
EXTRA ?= $(shell nvidia-smi -L 2> /dev/null | grep -q '^GPU' && echo '[gpu]')

.PHONY: run test lint docs benchmark gpu

# make run ARGS="--config configs/quick.yaml"
run: .venv/installed
	$(BIN)/python -m torchbnp.run experiments/rockfish.yaml $(ARGS)

# make test ARGS='-m "not slow"'
test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --maxschedchunk 12 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the notebooks, and writes build/site/index.html.
docs: .venv/installed-dev
	$(BIN)/python -m docs.site.build

benchmark: .venv/installed
	$(BIN)/python -m benchmarks.kernels $(ARGS)

# Verifies the CUDA path, then times it.
gpu: .venv/installed-dev
	$(BIN)/python -c "from torchbnp.inference.device import resolve_device; resolve_device('cuda')"
	$(BIN)/python -m torchbnp doctor
	$(BIN)/python -m pytest -m gpu tests/gpu tests/cluster/test_devices.py tests/ops/test_fused.py
	$(BIN)/python -m benchmarks.launches
	$(BIN)/python -m benchmarks.devices
	$(BIN)/python -m benchmarks.batch --device cuda

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet '$(TORCH)'
	$(BIN)/python -m pip install --quiet --editable '.$(EXTRA)'
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
