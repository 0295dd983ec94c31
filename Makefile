PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest
NEWEST ?= $(VENV)/newest
SPECS ?= 10000

.PHONY: run test lint test-acceptance test-slow test-generated test-slurm test-lowest test-newest papers bench

run: $(VENV)/.epijax
	$(BIN)/epijax sweep experiments/kumar_goyal/load_mask_vaccine.toml --out results/demo.zarr --overwrite
	$(BIN)/epijax plot results/demo.zarr --var I_final --at psi=5 --out results/demo.png
	@echo "The picture: infection left on day 200, by mask (beta) and vaccine (alpha) efficacy."
	@echo "At this low virus load, the disease dies out beyond the line R0 = 1."

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=8

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-acceptance test-slow: test-%: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=8 -m $*

test-generated: $(VENV)/.dev
	$(BIN)/python -m tests.generated --specs $(SPECS)

test-slurm: $(VENV)/.dev
	slurm/local-cluster $(BIN)/pytest -m slurm tests/engine/test_slurm.py

test-lowest:
	.ci/versions lowest $(LOWEST)

test-newest:
	.ci/versions newest $(NEWEST)

papers: $(VENV)/.epijax
	$(BIN)/python -m experiments $(ONLY) $(if $(PROVINCE),--province "$(PROVINCE)")

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/.epijax: pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'epijax needs Python 3.11 or later: make PYTHON=...')"
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.epijax
	$(BIN)/pip install --quiet --only-binary heyoka --editable ".[$*]"
	touch $@
