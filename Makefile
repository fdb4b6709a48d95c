# Every target sets up its own virtual environment in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Where Pyomo finds the ASL library, once .ci/install-tools has built it.
export PYOMO_CONFIG_DIR := $(CURDIR)/.venv

.PHONY: demo test test-slow lint docs benchmark clean

demo: .venv/.run
	$(BIN)/kopt analyze rts96
	$(BIN)/kopt outages rts96 --top 3
	$(BIN)/kopt optimize rts96 --problem lines --budget 3
	$(BIN)/kopt optimize two-area --max-mw 200
	$(BIN)/kopt optimize rts96 --stress 0.9 --alpha 0.3

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 -m "not slow"

# Whole files go to one worker, so that their costly fixtures are made once.
test-slow: .venv/.dev
	$(BIN)/python -m pytest -n 2 -m slow --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Any warning, such as a broken link or anchor, fails the build.
docs: .venv/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . build/site
	@echo "Open build/site/index.html"

benchmark: .venv/.dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/features.py
	$(BIN)/python benchmarks/hosts.py

clean:
	rm -rf .venv build dist *.egg-info

.venv/.run: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: .venv/.run
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

.venv/.docs: .venv/.run
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@
