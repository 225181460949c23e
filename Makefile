PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The matrices are small, so further threads only get in each other's way.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: install demo test lint check-wheel train train-spectral bench screenshots

install: $(VENV)/.installed-wfdb

demo: install
	$(BIN)/authcore demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the last commit as a user would, and runs the docs' examples with it.
check-wheel: $(VENV)/.installed-dev
	$(BIN)/pytest -m installed -n auto --dist loadgroup tests/installed

# `train`, `train-spectral` and `bench` read real recordings from AUTHCORE_TEST_DATA.
train: $(VENV)/.installed-train
	$(BIN)/python training/train_ecg.py
	$(BIN)/python training/calibrate_ecg.py

train-spectral: install
	$(BIN)/python training/spectral_train.py

BENCHMARKS ?= $(shell grep -l '^if __name__ == "__main__"' benchmarks/*.py)

bench: $(VENV)/.installed-dev $(VENV)/.installed-bench
	@set -e; for program in $(BENCHMARKS); do \
		printf '\n## %s\n\n' $$program; $(BIN)/python $$program; \
	done

screenshots: $(VENV)/.installed-dev
	$(BIN)/python docs/screenshots.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
