PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PEER = .venv-peer
OLDEST = .venv-oldest
PAPER = hjb_inverse mfg1d_forward mfg1d_inverse mfg2d_inverse mfg2d_inverse_nonquadratic mfg_time_inverse
# Each example of the gallery, and the figure of it that the docs show.
GALLERY = crowd_room/gppi-as_m corridor_congestion/gppi-as flocking/gppi-as cournot_capacity/gppi-as \
	mfg3d_forward/gppi-as_m agents_inverse/joint tracks_inverse/joint collars/joint evacuation/grid_m two_crowds/gppi-as car/grid_u shock/grid \
	merton/gppi-as default/grid huggett/grid huggett_shock/grid_responses

.PHONY: run test test-long test-slow test-oldest smoke manual lint problems many-axes trust variants calibration recovery doorway suggestions paper gallery bench schema clean

run: $(VENV)/.installed
	$(BIN)/gppi run configs/mfg2d_inverse.yaml

test: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'not long and not slow'

test-long: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'long and not slow'

# Whole problems and rows of the studies, for which CI has no time.
test-slow: $(VENV)/.developing
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The tests with the lowest versions that pyproject.toml allows. `ONLY=tests/commands` runs only those.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q -n 2 --dist worksteal $(ONLY)

smoke: $(VENV)/.installed
	$(BIN)/python experiments/smoke.py

manual:
	$(PYTHON) experiments/manual.py

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Everything lands in results/reproduction; the tables and a few figures are copied to results/paper.
paper: $(VENV)/.installed
	$(BIN)/gppi run $(PAPER:%=configs/%.yaml) --out results/reproduction
	set -e; for study in strategies noise observations; do \
		$(BIN)/gppi sweep $$study --out results/reproduction; \
		mkdir -p results/paper/$$study; \
		for type in md csv tex; do cp results/reproduction/$$study/*.$$type results/paper/$$study/; done; \
	done
	$(BIN)/gppi plot results/reproduction
	cp results/reproduction/mfg2d_inverse/gppi-as.png results/paper/mfg2d_inverse.png
	cp results/reproduction/mfg2d_inverse/convergence.png results/paper/mfg2d_convergence.png
	cp results/reproduction/noise/mfg2d_inverse.png results/paper/mfg2d_noise.png
	cp results/reproduction/observations/mfg_time_inverse.png results/paper/mfg_time_observations.png

gallery: $(VENV)/.installed
	$(BIN)/gppi run $(patsubst %/,configs/%.yaml,$(dir $(GALLERY))) configs/crowd_blob.yaml --out results/gallery
	$(BIN)/gppi run experiments/scarce.yaml --out results/gallery
	$(BIN)/gppi sweep borrowing_limit --out results/gallery
	$(BIN)/gppi plot results/gallery
	$(BIN)/gppi plot results/gallery/crowd_blob --format gif
	set -e; for figure in $(GALLERY); do cp results/gallery/$$figure.png docs/figures/$${figure%/*}.png; done
	cp results/gallery/scarce/gppi-as.png docs/figures/scarce.png
	cp results/gallery/borrowing_limit/huggett.png docs/figures/borrowing_limit.png
	cp results/gallery/crowd_blob/grid.gif docs/figures/crowd_blob.gif

# `make problems ONLY="car shock"` solves only those.
problems: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python -m problems $(ONLY)

# `make many-axes ONLY="3 7"` solves only those seeds.
many-axes: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python -m many_axes $(ONLY)

# `make trust ONLY="--seed 7"` prints the specs of one seed, and reruns it.
trust: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python -m trust $(ONLY)

# `make variants ONLY="hill --first 103 --count 1 --show"` prints one of the specs.
variants: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python experiments/variants.py $(ONLY)

# `make calibration ONLY="ripples tracks"` draws only the rows whose names hold those words.
calibration: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python -m calibration $(ONLY)

recovery: $(VENV)/.installed
	$(BIN)/python experiments/recovery.py

doorway: $(VENV)/.installed
	$(BIN)/python experiments/doorway.py

suggestions: $(VENV)/.installed
	PYTHONPATH=experiments $(BIN)/python -m calibration.suggestions

# `make bench PARTS="solves commands"` runs only those parts.
bench: $(VENV)/.benchmarking $(PEER)/.installed
	PYTHONPATH=experiments $(BIN)/python -m bench --peer $(PEER)/bin/python $(PARTS)

schema: $(VENV)/.installed
	$(BIN)/gppi check --schema > docs/spec.schema.json

clean:
	rm -rf $(VENV) $(PEER) $(OLDEST)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q gppi_cli
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/.benchmarking: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) .ci/oldest.py > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python -m pip install --quiet --requirement $(OLDEST)/oldest.txt --editable '.[dev]'
	touch $@

$(PEER)/.installed:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/python -m pip install --quiet mfgsolver==0.4.4
	touch $@
