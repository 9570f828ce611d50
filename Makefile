PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Compiling is left to the first import. Without that cache, each node would compile scipy again.
unexport PYTHONDONTWRITEBYTECODE

ifdef ROS_DISTRO
# A sourced ROS 2 is used as it is, with the numpy that it was built for.
VENV_FLAGS = --system-site-packages
PINS = "numpy==$(shell $(PYTHON) -c 'import numpy; print(numpy.__version__)')"
else
ROS_EXTRA = ,ros
# uv installs several times faster than pip, but would ignore an index that was chosen for pip.
TRY_UV = ! $(BIN)/pip config list | grep -E '\.(index-url|no-index)=' >/dev/null \
	&& $(BIN)/pip install -q uv && $(BIN)/uv pip install -q --python $(BIN)/python $(WANTED) ||
endif

.PHONY: demo test pytest lint benchmarks system-tools

demo: $(VENV)/demo.stamp
	@out=runs/demo-$$(date +%Y%m%d-%H%M%S); \
	$(BIN)/dal-dispatch run pge69 --link-up 0.9 --out $$out && \
	$(BIN)/dal-dispatch report $$out

test:
	@$(MAKE) --no-print-directory -j2 pytest lint

# More workers than cores, as many tests wait. They are dealt out singly, in conftest.py's order.
# The first command compiles what the tests import, which all workers would otherwise do at once.
pytest: system-tools $(VENV)/test.stamp
	@-$(BIN)/pytest --collect-only >/dev/null
	$(BIN)/pytest -q -n 5 --dist load --maxschedchunk 1 --require-pip-packages

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: $(VENV)/benchmarks.stamp
	$(BIN)/python benchmarks/run.py $(TABLES)

# For the browser and network namespace tests, which skip without them, except in CI.
system-tools:
	@if ! (for tool in chromium chromedriver ip nft; do command -v $$tool || exit; done) >/dev/null \
		&& [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq \
			--no-install-recommends chromium chromium-driver iproute2 nftables >/dev/null; fi

demo_EXTRAS = devices
test_EXTRAS = devices,opendss,xlsx,test,lint
benchmarks_EXTRAS = opendss,devices,benchmarks
WANTED = $(PINS) -e ".[$($*_EXTRAS)$(ROS_EXTRA)]"

$(VENV)/%.stamp: setup.py
	@echo "Installing into $(VENV), which may take a minute."
	@$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)
	@$(TRY_UV) $(BIN)/pip install -q --no-compile $(WANTED)
	@touch $@
