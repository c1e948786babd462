PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs oldest

demo: .venv/.run
	@exec $(BIN)/stationioc demo

test: .venv/.test .venv/base
	@$(BIN)/python -m compileall -q -j 0 stationioc drivers tools  # or each worker would compile them
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -n 6 --dist loadgroup

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.docs
	$(BIN)/python docs/generate --check
	$(BIN)/mkdocs build --quiet
	@echo "The manual is in build/manual. To read it with search: $(BIN)/mkdocs serve"

# The demo, on the lowest version that we allow of each dependency.
oldest: .venv/base
	$(PYTHON) -m venv --clear .venv/oldest
	sed -n '/^dependencies/,/^test =/p' pyproject.toml | grep -oE '[[:alnum:]-]+>=[0-9.]+' | tr '>' = >.venv/oldest/floors
	.venv/oldest/bin/pip install --quiet --constraint .venv/oldest/floors --editable '.[amqp,clickhouse,modbus,opcua,plot]' hypothesis playwright pytest-timeout
	.venv/oldest/bin/python -c 'import stationioc.gateway.gateway, stationioc.drivers.modbus.driver, stationioc.drivers.opcua.driver'
	.venv/oldest/bin/pytest tests/tools/test_demo.py -k test_the_demo

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "stationioc needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# The C clients. Without micromamba the tests look on the PATH, and those that find none are skipped.
.venv/base: | $(BIN)/pip
	-command -v micromamba >/dev/null && micromamba create --quiet --yes --prefix "$(CURDIR)/$@" --override-channels --channel conda-forge epics-base

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@ .venv/.run
