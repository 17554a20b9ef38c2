PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
RUN := runs/l96-$(shell date +%Y%m%d-%H%M%S)

PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: train test test-quick test-slow lint docs install

train: install
	$(BIN)/python train.py model=l96 out="$(RUN)"
	$(BIN)/python evaluate.py run="$(RUN)"

# Side by side, since the checks use one core each.
test: install
	@$(MAKE) --no-print-directory -j 3 lint docs test-quick

test-quick: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: .venv/installed

# pip would compile on one core, and the libraries' own tests too. Some ship files that do not compile.
.venv/installed: requirements.txt pyproject.toml | $(BIN)/pip
	@$(PIP) install --no-compile -r requirements.txt
	@$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests?/' .venv/lib || true
	@$(PIP) install --no-deps --no-build-isolation -e .
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 14) else \
		"surrogate needs Python 3.11 to 3.13. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv. This takes a few minutes, once."
