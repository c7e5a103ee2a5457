PYTHON ?= python3
BIN := .venv/bin
SHORT_TESTS := -n 3 -q -m 'not torch' \
	$(patsubst %,tests/test_%.py,average codec network_files ordinary_files value_files values) \
	tests/test_commands.py::test_help_and_version tests/test_commands.py::test_every_subcommand_has_help \
	tests/test_mesh.py::test_status_and_metrics tests/test_launching.py::test_spawn_from_a_script
# Tests start hundreds of interpreters, which should not each compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-deploy test-torch test-lowest test-newest lint benchmark

demo: .venv/with-core
	$(BIN)/consensus run --topology examples/greenhouse-links.txt \
		--values examples/greenhouse-temperatures.csv --protocol flow

test: .venv/with-test
	$(BIN)/pytest -n 4 --dist worksteal -q

test-slow: .venv/with-test
	$(BIN)/pytest -n 3 --dist worksteal -m slow -q

test-deploy: .venv/with-test-deploy
	$(BIN)/pytest -m deploy -q

test-torch: .venv/with-torch
	$(BIN)/pytest -n 2 --dist worksteal -m torch -q

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest: $(BIN)/pip
	$(PYTHON) -m venv .venv/lowest
	$(BIN)/python tests/support/lowest.py > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/pins.txt --editable '.[test]'
	.venv/lowest/bin/pytest $(SHORT_TESTS)
	.venv/lowest/bin/consensus run --nodes 3 --weights fastest --out .venv/lowest/run --overwrite
	.venv/lowest/bin/consensus report .venv/lowest/run

# The newest Python on the PATH or among pyenv's.
test-newest: $(BIN)/pip
	"$$($(BIN)/python tests/support/newest.py)" -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --editable '.[test]'
	.venv/newest/bin/pytest $(SHORT_TESTS)

# Programs from conda-forge, which the tests look for in .venv/conda. Debian's MPICH would replace
# Open MPI's commands, and its Compose is version 1.
.venv/conda: | $(BIN)/pip
	micromamba create --quiet --yes --prefix $(CURDIR)/$@ --channel conda-forge 'docker-compose>=5' mpich

lint: .venv/with-dev .venv/with-torch
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# DISROPT is under the GPL, so only this target installs it.
benchmark: .venv/with-torch
	$(BIN)/pip install --quiet disropt mpi4py tvopt
	$(BIN)/python -m benchmarks.allreduce peers
	$(BIN)/python -m benchmarks.mix
	$(BIN)/python -m benchmarks.peers

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo 'Python 3.11 or later is needed. Name one: make PYTHON=python3.12'; exit 1; }
	$(PYTHON) -m venv .venv

# Not an extra, whose install would replace our own commands while other tests are using them.
.venv/with-torch: | .venv/with-test
	$(BIN)/pip install --quiet accelerate opacus peft scikit-learn timm torch transformers \
		flax jax optax polars pyarrow xarray
	@touch $@

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	@touch $@
