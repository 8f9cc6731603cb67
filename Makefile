PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo test lint brokers chaos bench tables dashboards

install: .venv/.demo
	@echo "Run: source .venv/bin/activate"

demo: .venv/.demo
	$(BIN)/semastream demo

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

brokers: .venv/.dev
	exec $(BIN)/python -m tests.servers

chaos: .venv/.dev
	$(BIN)/python -m tests.chaos

bench: .venv/.bench .cache/peer/.ready
	$(BIN)/python -m benchmarks

tables: .venv/.dev
	$(BIN)/python -m benchmarks.paper_tables

dashboards: .venv/.dev
	$(BIN)/python config/grafana/dashboards.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/.demo .venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*,plot]'
	@touch $@

.cache/peer/.ready: benchmarks/peer-requirements.txt
	$(PYTHON) -m venv .cache/peer
	.cache/peer/bin/pip install --quiet --requirement $<
	@touch $@
