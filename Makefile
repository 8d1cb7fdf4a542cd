PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# test-oldest and test-newest make their environments here, and run TESTS, by default all.
ENVIRONMENTS ?= .venv

.PHONY: demo test test-oldest test-newest lint check-install benchmark benchmark-cuda peers

demo: .venv/runtime
	$(BIN)/torchmix demo

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-oldest test-newest: test-%:
	PYTHON=$(PYTHON) bash .ci/check-versions $* $(ENVIRONMENTS)/$* $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# SOURCE=git installs from this repository's git URL in place of a wheel.
check-install:
	PYTHON=$(PYTHON) bash .ci/check-install $(SOURCE)

benchmark: .venv/dev
	$(BIN)/python -m experiments.benchmarks $(NAMES)

benchmark-cuda: .venv/runtime
	$(BIN)/python -m experiments.benchmarks cuda

# The R packages that the benchmarks run beside torchmix (Debian, as root).
peers:
	apt-get update
	apt-get install -y --no-install-recommends r-cran-flexmix r-cran-mgcv r-cran-mclust \
		r-cran-mvtnorm r-cran-mass r-cran-jsonlite r-cran-lme4 r-cran-ordinal

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch .venv/runtime $@
