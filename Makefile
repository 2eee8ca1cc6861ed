PYTHON ?= python3
VENV := $(PYTHON) tools/make_venv.py
BIN := .venv/bin
# Two processes of one thread each are quicker than one process of two. Each takes whole files,
# so that no fixture is fitted twice.
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow test-oldest lint docs dev

demo:
	@$(VENV) .venv
	$(BIN)/xtm demo --force

test:
	@$(VENV) .venv --extra test
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m "not slow"

# Large real files, the tutorials, killed workers and some other long tests.
test-slow:
	@$(VENV) .venv --extra test
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m slow

# With the lower bound of every dependency.
test-oldest:
	@$(VENV) .venv-oldest --extra test --oldest
	OMP_NUM_THREADS=1 .venv-oldest/bin/python $(PYTEST)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: dev
	$(BIN)/mkdocs build --strict

dev:
	@$(VENV) .venv --extra dev
