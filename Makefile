PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The matrices are small, so further threads only get in each other's way.
export OPENBLAS_NUM_THREADS ?= 1
# The tests start many programs, each of which would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-training lint check-wheel bench screenshots
.PHONY: fetch train install-model calibrate train-spectral

install: $(VENV)/.installed-wfdb

demo: install
	$(BIN)/authcore demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto

# Apart from `test`, because PyTorch is several gigabytes.
test-training: $(VENV)/.installed-dev $(VENV)/.installed-train
	$(BIN)/pytest tests/training

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs the last commit as a user would, and runs the docs' examples with it.
check-wheel: $(VENV)/.installed-dev
	$(BIN)/pytest -m installed -n auto --dist loadgroup tests/installed

# These targets and `bench` keep real recordings in AUTHCORE_TEST_DATA. See docs/training.md.
RUN ?= build/training

fetch: $(VENV)/.installed-train
	$(BIN)/python -m training fetch "$${AUTHCORE_TEST_DATA:?name a folder for the recordings}"

train: $(VENV)/.installed-train
	$(BIN)/python -m training train $(RUN)

install-model: train
	$(BIN)/python -m training install $(RUN)

calibrate: $(VENV)/.installed-train
	$(BIN)/python -m training calibrate $(RUN)

train-spectral: install
	$(BIN)/python -m training.spectral_train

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
