PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run demo test test-slow test-device check-gpu test-versions test-oldest test-newest test-ecosystem lint benchmark

run: $(VENV)/has-digits
	$(BIN)/drmad $(ARGS)

demo: $(VENV)/has-digits
	$(BIN)/python -m lightning_drmad.recipes.demo $(ARGS)

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)
	$(if $(ARGS),,$(MAKE) test-device)

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

# The simulated device changes torch for its whole process. DEVICE=cuda or DEVICE=mps takes a real one.
DEVICE ?= simulated
test-device: $(VENV)/has-dev
	DRMAD_TEST_DEVICE=$(DEVICE) $(BIN)/pytest -n 2 --dist worksteal tests/devices $(ARGS)

check-gpu: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.gpu $(ARGS)

test-versions: test-oldest test-newest

# The oldest Python and dependencies that pyproject.toml allows, with each older Lightning in turn.
OLDEST_PYTHON ?= python3.10
OLDEST ?= .venv-oldest
LIGHTNING ?= 2.3.0 2.4.0 2.5.0.post0
VERSION_TESTS := tests/adapter tests/autodiff tests/base tests/callbacks tests/fit tests/formats tests/meta tests/objective \
	tests/report tests/command/test_wandb.py tests/drmad/test_refusals.py
test-oldest:
	test -x $(OLDEST)/bin/pip || $(OLDEST_PYTHON) -m venv $(OLDEST)
	set -e; for version in $(LIGHTNING); do \
		$(OLDEST)/bin/pip install --quiet --constraint constraints-oldest.txt --editable ".[digits]" \
			lightning==$$version pytorch-lightning==$$version pytest pytest-xdist tensorboard; \
		$(OLDEST)/bin/pytest -n 2 --dist worksteal $(or $(ARGS),$(VERSION_TESTS)); \
	done

# The newest Python, with the newest torch and everything else that a plain install gets.
NEWEST_PYTHON ?= python3.14
NEWEST ?= .venv-newest
test-newest:
	test -x $(NEWEST)/bin/pip || $(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	$(NEWEST)/bin/pytest -n 2 --dist worksteal $(ARGS)

# Other packages' models, in an environment pinned to the versions that docs/packages.md lists.
ECOSYSTEM ?= .venv-ecosystem
test-ecosystem:
	test -x $(ECOSYSTEM)/bin/pip || $(PYTHON) -m venv $(ECOSYSTEM)
	$(ECOSYSTEM)/bin/pip install --quiet --constraint constraints-ecosystem.txt --editable ".[ecosystem]"
	$(ECOSYSTEM)/bin/pytest tests/ecosystem $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# An environment of its own, because Hydra's sweeper holds Optuna back at version 2.
# `make benchmark ARGS=...` is the runner, and NAME=cost one of the scripts beside it.
NAME :=
benchmark:
	$(MAKE) VENV=.venv-benchmarks .venv-benchmarks/has-benchmarks
	.venv-benchmarks/bin/python -m benchmarks$(if $(NAME),.$(NAME)) $(ARGS)

$(VENV)/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
