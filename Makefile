# Each target builds the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?= -q -n auto --dist worksteal
BIN = $(VENV)/bin
LAYERS = core samplers baselines models

.PHONY: setup demo test test-slow test-study lint docs bench clean

demo: $(VENV)/.base
	$(BIN)/python docs/demo.py demo.png

test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m "not slow and not study" $(PYTEST_ARGS)

test-slow: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m "slow and not study" $(PYTEST_ARGS)

test-study: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m study $(PYTEST_ARGS)

# Every `>=` of pyproject.toml as `==`, in an environment and a cache of their own. PYTHON must be 3.11.
.PHONY: test-oldest
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^dependencies/,/^.project.scripts/p' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' >build/oldest/bounds.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest/bounds.txt --editable ".[dask,formats,sklearn,test]"
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/kernels build/oldest/bin/python -m pytest -m "not slow and not study" $(PYTEST_ARGS)

lint: $(VENV)/.with-lint build/links
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Editors cannot follow the import hook of an editable install, but they do read a .pth file.
setup: $(VENV)/.with-test $(VENV)/.with-lint build/links
	echo "$(CURDIR)/build/links" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/hazardry-links.pth"

# Tools that read code without running it need the folders under their import names. Installing does not.
build/links: interface
	rm -rf $@ && mkdir -p $@/hazardry
	cd $@/hazardry && ln -s $(addprefix ../../../,$(filter-out %/__pycache__,$(wildcard interface/*)) $(LAYERS)) .

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -W --keep-going -q docs site

bench: $(VENV)/.with-bench
	bash benchmarks/install-peers
	$(BIN)/python benchmarks/run.py --python $(PYTHON) $(BENCH_ARGS)

clean:
	rm -rf build site demo.png
	find $(LAYERS) interface -name __pycache__ -prune -exec rm -r {} +

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
