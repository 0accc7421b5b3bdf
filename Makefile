# Needs only Python 3.11 or later. Everything is installed into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check

# The tests start hundreds of processes, which would each compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow test-http2 sites lint bench faults soak matrix constraints

install: $(VENV)/installed
	@echo "Run $(BIN)/hedgecache --help"

demo: $(VENV)/installed
	$(BIN)/hedgecache demo $(ARGS)

# These start a browser, Prometheus, the demo, a Cluster, real origins or earlier releases, restart
# nodes, fill memory, or play whole traces.
SLOW := tests/deploy tests/lab/test_demo.py tests/cluster/test_topologies.py \
	tests/e2e/test_real_origins.py tests/e2e/test_real_site.py tests/cluster/test_upgrade.py \
	tests/cluster/test_lifecycle.py tests/e2e/test_memory.py tests/e2e/test_streaming.py \
	tests/policy/test_traces.py tests/lab/test_commands.py tests/lab/test_forecast.py \
	tests/lab/test_timed_traces.py tests/lab/test_simulator.py tests/test_agreement.py
test: $(VENV)/installed-dev
	$(BIN)/pytest --quiet --numprocesses 5 --dist loadfile --no-loadscope-reorder \
		$(SLOW:%=--ignore %) $(ARGS)

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadfile $(SLOW) $(ARGS)

# The tests of caching once more, with HTTP/2 between client and proxy. Those that are left
# out are slow, and concern the store and the codings.
CACHING := collapsing compression purging ranges reasons rules slices staleness storing
test-http2: $(VENV)/installed-dev
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadfile --http2 \
		$(CACHING:%=tests/e2e/test_%.py) tests/proxy/test_lifetimes.py \
		-k 'not (thousandfold or beyond_the_budget or indexes_shrink or lifetimes and recoded)' $(ARGS)

SITES ?= wordpress wagtail nextjs symfony mediawiki dokuwiki api s3
sites: $(VENV)/installed-dev
	for site in $(SITES); do tests/sites/install.sh $$site $(VENV)/sites/$$site $(PYTHON) || exit; done
	SITES_FOLDER=$(VENV)/sites $(BIN)/pytest --quiet --numprocesses 2 --dist loadfile \
		$(SITES:%=tests/sites/test_%.py) $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench faults soak matrix: $(VENV)/installed-dev
	$(BIN)/python -m loadtest.$@ $(ARGS)

constraints:
	rm -rf $(VENV)
	$(PYTHON) -m venv $(VENV)
	$(PIP) install --editable '.[dev]'
	{ head -n 1 constraints.txt; $(PIP) freeze --exclude-editable; } > $(VENV)/constraints.txt
	mv $(VENV)/constraints.txt constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hedgecache needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing hedgecache into $(VENV)"
	$(PIP) install --constraint constraints.txt --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing hedgecache and its test tools into $(VENV)"
	$(PIP) install --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/installed
