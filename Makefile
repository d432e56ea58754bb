PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
EXPERIMENTS := bench_first_call bench_riccati bench_synthesis bench_gradient bench_sweep bench_reading bench_lastfm \
	bench_scale bench_million bench_platform bench_resistance bench_training \
	bench_fit crowds optimality tuning choosing
PLATFORMS := x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-pc-windows-msvc

.PHONY: demo test test-slow test-newest test-lowest platforms lint docs examples notebooks paper bench

demo: $(INSTALLED)
	$(BIN)/jaxrec run paper --out results/demo

test: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(INSTALLED)
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# The tests, on the newest Python of this machine and with the newest libraries that it can have.
test-newest:
	@newest=$$($(PYTHON) .ci/newest_python.py) && rm -rf .venv-newest && \
		$(MAKE) test PYTHON="$$newest" VENV=.venv-newest

# The tests, with the oldest release that pyproject.toml allows of each library that it names.
test-lowest: $(INSTALLED)
	$(PYTHON) -m venv --clear .venv-lowest
	$(BIN)/uv pip compile --quiet pyproject.toml --resolution lowest-direct --only-binary :all: \
		--python .venv-lowest/bin/python --output-file .venv-lowest/lowest.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest/bin/python --editable '.[dev]' \
		--constraint .venv-lowest/lowest.txt
	.venv-lowest/bin/pytest -n 2 --dist loadfile $(TESTS)

# Whether wheels alone install jaxrec, for each platform and Python.
platforms: $(INSTALLED)
	@for platform in $(PLATFORMS); do for python in 3.11 3.12 3.13 3.14; do \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet pyproject.toml --only-binary :all: \
			--python-platform $$platform --python-version $$python > /dev/null || exit 1; \
		echo "$$platform, Python $$python: wheels suffice"; \
	done; done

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
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
