PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench calibrate lab docs

demo: .venv/.core
	$(BIN)/python docs/demo.py

lab: .venv/.lab
	$(BIN)/jupyter lab notebooks/tour.ipynb

test: .venv/.dev
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: .venv/.dev
	$(BIN)/pytest -q -n 2 -m slow

bench: .venv/.bench
	for suite in $(or $(SUITE),econometric panels dense single_rows geostatistical counts explorer large totals periods bayes learner); do $(BIN)/python benchmarks/$$suite.py || exit; done

calibrate: .venv/.dev
	$(BIN)/python benchmarks/calibration.py --write

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
