PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
READY := .venv/.ready

.PHONY: figures test lint lab bench

figures: $(READY)  ## Run every notebook, and rewrite figures/
	$(BIN)/ddr reproduce

test: $(READY)  ## Re-execute the notebooks and run the unit tests
	OMP_NUM_THREADS=1 $(BIN)/pytest --nbval --nbval-current-env -n auto --dist loadscope

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(READY)  ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

bench: $(READY)  ## Time the methods beside their peers
	$(BIN)/python -m tests.benchmarks

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".[dask,lab,test,peers]"
	touch $@
