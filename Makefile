# Each target sets up what it needs in .venv. It takes only Python 3.10 or later, and make.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
CONFIG ?= configs/robot.yaml
BUILD := pyproject.toml setup.py $(wildcard src/slopeline/core/*.[ch] src/slopeline/engine/*.p[yx]*)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
COMPILE := $(BIN)/python -m compileall -q src blocks  # as a wheel's install does, for a quick start

.PHONY: run test lint fuzz lowest platforms docs bench clean

run: $(VENV)/.core  ## make run ARGS="--source recording.csv"
	@exec $(BIN)/pipeline run $(CONFIG) $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

FUZZ ?= -seed=1 -runs=4000
fuzz: $(VENV)/.fuzz  ## make fuzz FUZZ=-max_total_time=300
	for target in lines records messages usual replay; do \
		$(BIN)/python fuzz/feeds.py $$target -verbosity=0 $(FUZZ) || exit; done
	$(BIN)/python fuzz/tables.py -verbosity=0 $(FUZZ)

lowest: $(VENV)/.platforms
	.ci/platforms lowest $(ARGS)

PLATFORMS ?= newest arm windows
platforms: $(VENV)/.platforms  ## make platforms PLATFORMS=windows ARGS=tests/cli
	for platform in $(PLATFORMS); do .ci/platforms $$platform $(ARGS) || exit; done

docs: $(VENV)/.core
	$(BIN)/python docs/make_blocks.py > docs/blocks.md

bench: $(VENV)/.bench  ## make bench ARGS="--quick --measures latency"
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf $(VENV) build dist src/*.egg-info src/slopeline/core/*.so

# Debian's Python comes without ensurepip, but any pip can fill a bare environment.
$(VENV)/.made:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 10) or sys.exit( \
		"slopeline needs Python 3.10 or later. Name one, as in: make PYTHON=python3.12 run")'
	@$(PYTHON) -m venv $(VENV) >/dev/null 2>&1 \
		|| { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip; } \
		|| { echo "This Python has neither venv nor pip. On Debian or Ubuntu: apt install python3-venv" >&2; exit 1; }
	@touch $@

$(VENV)/.core: $(VENV)/.made $(BUILD)
	@echo "Installing slopeline into $(VENV), and compiling it for about a minute ..." >&2
	@$(INSTALL) --editable . >&2
	@$(COMPILE)
	@touch $@

$(VENV)/.platforms: $(VENV)/.test
	$(INSTALL) uv
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.fuzz $(VENV)/.bench: $(VENV)/.%: $(VENV)/.made $(BUILD)
	$(INSTALL) --editable ".[$*]"
	@$(COMPILE)
	@touch $@ $(VENV)/.core $(if $(filter lint,$*),$(VENV)/.test)
