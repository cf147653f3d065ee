PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
READY := .venv/.ready
BOOK_READY := .venv/.ready-book

.PHONY: figures test test-other-cpu mutants lint lab bench
.PHONY: book test-book

figures: $(READY)  ## Run every notebook, and rewrite figures/
	$(BIN)/ddr reproduce

test: $(READY)  ## Re-execute the notebooks and run the unit tests
	OMP_NUM_THREADS=1 $(BIN)/pytest --nbval --nbval-current-env -n auto --dist loadscope

test-other-cpu: $(READY)  ## The same tests, with the arithmetic of an older x86 processor
	NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$(CURDIR)/.venv/numba-generic OPENBLAS_CORETYPE=Nehalem \
		NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test

mutants: $(READY)  ## Plant bugs in a copy of the project, and check that the tests catch each
	$(BIN)/python -m tests.mutants

book: $(BOOK_READY)  ## Build the site in build/book, without running a notebook
	$(BIN)/python -m book

test-book: $(READY) book  ## Test the book's rules, and the built site in Chromium
	$(BIN)/pytest tests/book

lint: $(READY) $(BOOK_READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy book
	$(BIN)/lint-imports --no-cache

lab: $(READY)  ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

bench: $(READY)  ## Time the methods beside their peers
	$(BIN)/python -m tests.benchmarks

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".[dask,lab,test,peers]"
	touch $@

$(BOOK_READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".[book]"
	touch $@
