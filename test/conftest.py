import gc
import os
import sys
from pathlib import Path

# Before numpy loads: BLAS threads only fight the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Not by the option `pythonpath`, which the pytest of Ubuntu 22.04 lacks.
sys.path.extend(str(Path(__file__).parents[1] / folder) for folder in ("test", "benchmarks"))

import pip_only
import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.errors import InputError


def pytest_addoption(parser):
    parser.addoption(
        "--require-pip-packages",
        action="store_true",
        help="fail a test that needs a missing pip-only package, rather than skip it",
    )
    parser.addoption(
        "--subscribe-to-all",
        action="store_true",
        help="run each ROS test beside a node that subscribes to every topic",
    )


def pytest_configure(config):
    if not config.getoption("--require-pip-packages"):
        pip_only.skip_where_missing(config)
        os.environ.pop("CI", None)  # or `support.needs` would fail a lab's own CI under colcon


def pytest_collection_modifyitems(items):
    """Tests of whole processes are long and mostly wait. Started first, they overlap the rest."""

    def is_long(item):
        return "start" in item.fixturenames or item.name.startswith("test_examples_run")

    items.sort(key=is_long, reverse=True)


def pytest_collection_finish():
    gc.freeze()  # or each full garbage collection walks all that the test modules have imported
    gc.set_threshold(20_000)  # and collections at the usual rate take a twentieth of the time


@pytest.fixture
def problems_of(tmp_path):
    """Calls something that must refuse its input, and gives the problems without the folder."""

    def problems(function, *arguments, **options):
        with pytest.raises(InputError) as caught:
            function(*arguments, **options)
        return [problem.replace(f"{tmp_path}/", "") for problem in caught.value.problems]

    return problems


@pytest.fixture
def read(tmp_path):
    """Loads a one-bus case whose price follows profile `x` of x.csv, or of the files given."""

    def load(text=None, *, step=60, case="", source="", profiles=None, **files):
        for name, content in {"x": text, **files}.items():
            if content is not None:
                data = content if isinstance(content, bytes) else content.encode()
                (tmp_path / f"{name}.csv").write_bytes(data)
        (tmp_path / "case.yaml").write_text(
            f"profiles: {profiles or '{file: x.csv, ' + source + '}'}\n"
            f"step_minutes: {step}\n"
            "horizon: 2\n"
            "subsystems: {all: [1]}\n"
            "buses: [{id: 1, load_kw: 1}]\n"
            "grid: [{id: mains, bus: 1, import_kw: 9, price_profile: x}]\n" + case,
            encoding="utf-8",
        )
        return load_case(tmp_path)

    return load
