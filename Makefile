PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
# Each target installs only the extras that it needs.
BASE := .venv/.installed
TEST := $(BASE)-test
BOOK := $(BASE)-book
LAB := $(BASE)-lab

.PHONY: figures test test-other-cpu mutants lint book test-book lab bench

figures: $(BASE)  ## Run every notebook, and rewrite figures/
	$(BIN)/ddr reproduce

test: $(TEST)  ## Re-execute the notebooks and run the unit tests
	OMP_NUM_THREADS=1 $(BIN)/pytest --nbval --nbval-current-env -n auto --dist loadscope

test-other-cpu: $(TEST)  ## The same tests, with the arithmetic of an older x86 processor
	NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=$(CURDIR)/.venv/numba-generic OPENBLAS_CORETYPE=Nehalem \
		NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test

mutants: $(TEST)  ## Plant bugs in a copy of the project, and check that the tests catch each
	$(BIN)/python -m tests.mutants

book: $(BOOK)  ## Build the site in build/book, without running a notebook
	$(BIN)/python -m book

test-book: $(TEST) book  ## Test the book's rules, and the built site in Chromium
	$(BIN)/pytest tests/book

lint: $(TEST) $(BOOK)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy book
	$(BIN)/lint-imports --no-cache

lab: $(LAB)  ## Open the notebooks in JupyterLab
	$(BIN)/jupyter lab notebooks

bench: $(TEST)  ## Time the methods beside their peers
	$(BIN)/python -m tests.benchmarks

$(TEST): EXTRAS := [dask,test,peers]
$(BOOK): EXTRAS := [book]
$(LAB): EXTRAS := [lab]

$(BASE) $(TEST) $(BOOK) $(LAB): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable ".$(EXTRAS)"
	touch $@
