PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-devices test-versions lint docs benchmark

demo: .venv/.installed
	$(BIN)/evoxels-nn demo --out runs/demo --overwrite

# Two kinds of tests take minutes, and so have targets of their own. One stands in for other
# hardware. The other starts several processes, builds C++ for each equation, or trains.
DEVICE_TESTS := test_triton or test_pretend_gpu or two_hosts or different_vector_widths
SLOW_TESTS := distributed or two_processes or (match_eager and not CahnHilliard) \
	or matches_eager_in_every_mode or the_demo_learns or reconstruction_recipes \
	or intervals_of_the_recipe

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -k "not ($(DEVICE_TESTS) or $(SLOW_TESTS))"

test-slow: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -k "($(SLOW_TESTS)) and not ($(DEVICE_TESTS))"

test-devices: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -k "$(DEVICE_TESTS)"

# The tests that depend most on torch, with every dependency at its lower bound and at its latest.
# VERSION_TESTS= runs them all.
VERSION_TESTS ?= tests/released \
	$(foreach name,gradients layer_contract second_pass transforms,tests/steppers/test_$(name).py) \
	$(foreach name,compilation hooks inductor portable replay rolls,tests/backend/test_$(name).py) \
	-k "not different_vector_widths and not gradients_agree and (CahnHilliard or not match_eager)"
RESOLUTION_oldest := lowest-direct
RESOLUTION_latest := highest

test-versions: .venv/oldest/.installed .venv/latest/.installed
	for set in oldest latest; do \
		.venv/$$set/bin/python -c "import torch; print('torch', torch.__version__)" && \
		.venv/$$set/bin/python -m pytest -q -n 2 --dist worksteal $(VERSION_TESTS) || exit; \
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

.venv/%/.installed: pyproject.toml | .venv/.installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --resolution $(RESOLUTION_$*) \
		--requirements pyproject.toml --extra fno --extra formats --extra notebook --extra test
	$(BIN)/uv pip install --quiet --python $(@D) --no-deps --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
