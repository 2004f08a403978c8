PYTHON ?= python3
BIN := .venv/bin
# Many tests start processes, and without bytecode each would parse all of torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo samples test test-slow test-devices test-versions other-compilers lint docs benchmark

demo: .venv/.installed
	$(BIN)/evoxels-nn demo --out runs/demo --overwrite

samples: .venv/.installed
	$(BIN)/evoxels-nn samples --fetch

# The tiers are markers, which pyproject.toml describes.
PYTEST := -m pytest -q -n 2 --dist worksteal

test: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m "not slow and not devices and not pretend_gpu and not compiles"

test-slow: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m "slow and not devices and not compiles"

test-devices: .venv/.installed-dev
	$(BIN)/python $(PYTEST) -m devices
	$(BIN)/python $(PYTEST) -m pretend_gpu --pretend-gpu

# For test-devices, which skips what it lacks. This needs Debian or Ubuntu, and root.
other-compilers:
	apt-get update -qq
	apt-get install -qq --yes --no-install-recommends \
		clang libomp-dev g++-aarch64-linux-gnu qemu-user

# A version is one of torch, such as 2.12 or 2.12.1. "oldest" and "latest" put every dependency at
# its lower bound or at its latest. MARKERS=compiles is a short run, and MARKERS= runs all tests.
VERSIONS ?= oldest latest
MARKERS ?= compiles or (versions and not slow and not devices)

test-versions: $(VERSIONS:%=.venv/%/.installed)
	for version in $(VERSIONS); do \
		.venv/$$version/bin/python -c "import torch; print('torch', torch.__version__)" && \
		.venv/$$version/bin/python $(PYTEST) -m "$(MARKERS)" || exit; \
	done

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	rm -rf build/site
	$(BIN)/python -m recipes.site

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m recipes.benchmarks --out runs/benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

CHOICE_oldest := --resolution lowest-direct
CHOICE_latest := --resolution highest

.venv/%/.installed: pyproject.toml | .venv/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) $(or $(CHOICE_$*),"torch==$*.*") \
		--requirements pyproject.toml --extra fno --extra formats --extra notebook --extra onnx \
		--extra test
	$(BIN)/uv pip install --quiet --python $(@D) --no-deps --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
