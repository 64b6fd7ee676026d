PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bench reproduce installs

install: .venv/.all

demo: .venv/.all
	$(BIN)/mlse demo --out out/demo

# The tests start many processes, each of which would compile the source again with no bytecode kept.
test: .venv/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed --out out

reproduce: .venv/.dev
	$(BIN)/python -m benchmarks.accuracy --out out
	$(BIN)/python -m benchmarks.static_accuracy --out out
	$(BIN)/python -m benchmarks.few_meters_accuracy --out out
	$(BIN)/python -m benchmarks.three_phase_accuracy --out out
	$(BIN)/python -m benchmarks.conformal --out out
	$(BIN)/python -m benchmarks.inertia_accuracy --out out
	$(BIN)/python -m benchmarks.inertia_swing --out out
	$(BIN)/python -m benchmarks.fase_accuracy --out out
	$(BIN)/python -m benchmarks.single_machine --out out
	$(BIN)/python -m benchmarks.psse_trajectories --out out
	$(BIN)/python -m benchmarks.kernels --out out
	$(BIN)/python -m benchmarks.calibration --out out
	$(BIN)/python -m benchmarks.modes_accuracy --out out
	$(BIN)/python -m benchmarks.troubles --out out
	$(BIN)/python -m benchmarks.audit
	$(BIN)/python -m benchmarks.grid_files --out out
	$(BIN)/python -m benchmarks.long_recording --out out
	$(BIN)/mlse run ieee39-trips --out out/trips
	$(BIN)/mlse run ieee118-topology --out out/topology
	$(BIN)/mlse run simbench --set trials=10 --out out/simbench

installs:
	PYTHON=$(PYTHON) .ci/installs base wheel git lowest

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.all: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[all]"
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[all,dev]"
	touch $@ .venv/.all
