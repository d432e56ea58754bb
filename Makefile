PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
EXPERIMENTS := bench_first_call bench_riccati bench_synthesis bench_gradient bench_sweep bench_reading bench_lastfm \
	bench_scale bench_million optimality tuning choosing

.PHONY: demo test test-slow lint docs examples notebooks paper bench

demo: $(INSTALLED)
	$(BIN)/jaxrec run paper --out results/demo

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(INSTALLED)
	$(BIN)/python docs/build_api.py

examples: $(INSTALLED)
	$(BIN)/pytest -n 2 --timeout 1200 tests/manual/test_examples.py

notebooks: $(INSTALLED)
	$(BIN)/pytest -n 2 --timeout 1200 tests/manual/test_notebooks.py

paper: $(INSTALLED)
	$(BIN)/python -m experiments.paper results/paper

# One that misses its target, or lacks its data, does not keep the others from running.
bench: $(INSTALLED)
	@failed=; for name in $(EXPERIMENTS); do \
		echo; echo "## $$name"; \
		JAX_ENABLE_COMPILATION_CACHE=false $(BIN)/python -m experiments.$$name || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "Missed a target or could not run:$$failed"; exit 1; }

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxrec needs Python 3.11 or newer, but $(PYTHON) is %d.%d. Name a newer one, as in: make demo PYTHON=python3.13" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
