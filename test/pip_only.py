"""Skips each test that needs a package which rosdep cannot install, if that package is missing.

No test declares anything. A missing package gets a stand-in, in this process and in every Python
process that it starts. Importing a stand-in skips the current test; from another process or
thread, it does so by a signal to pytest.

`make test` switches this off with --require-pip-packages, so that nothing can skip there.
"""

import contextlib
import importlib.machinery
import importlib.util
import os
import runpy
import shutil
import signal
import sys
import tempfile
import threading
from pathlib import Path

# Names on PyPI, by module. All else that the code and its tests import is declared in package.xml.
PACKAGES = {
    "osqp": "osqp",
    "daqp": "daqp",
    "piqp": "piqp",
    "clarabel": "clarabel",
    "opendssdirect": "opendssdirect.py",
    "casadi": "casadi",
    "sunspec2": "pysunspec2",
    "pymodbus": "pymodbus",  # Ubuntu 22.04 has version 2 only
    "selenium": "selenium",  # of no use without a browser, which Ubuntu has only as a snap
}
_FOLDER, _PYTEST = "PIP_ONLY_FOLDER", "PIP_ONLY_PYTEST"


class _StandIns:
    """The last finder on sys.meta_path, so it is asked only for what is missing."""

    def find_spec(self, name, *_):
        return importlib.machinery.ModuleSpec(name, self) if name in PACKAGES else None

    def create_module(self, spec):
        pytest_id = int(os.environ[_PYTEST])
        if threading.get_native_id() == pytest_id:  # the test itself, or its module
            _skip(spec.name)
        with contextlib.suppress(OSError):  # pytest may have ended
            with Path(os.environ[_FOLDER], "wanted").open("a") as file:
                print(spec.name, _current_test(), file=file)
            os.kill(pytest_id, signal.SIGUSR1)
        raise ModuleNotFoundError(f"No module named {spec.name!r}", name=spec.name)

    def exec_module(self, module):
        raise AssertionError("no module is ever made")


def _current_test():
    """Its name, without the phase. A child process keeps that of the test which started it."""
    return os.environ.get("PYTEST_CURRENT_TEST", "").rpartition(" ")[0]


def _skip(module):
    import pytest

    reason = f"needs a package that rosdep does not bring: pip install {PACKAGES[module]}"
    pytest.skip(reason, allow_module_level=True)


def _on_signal(*_):
    for line in Path(os.environ[_FOLDER], "wanted").read_text().splitlines():
        module, _, test = line.partition(" ")
        if test == _current_test():
            signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the clean-up must not be interrupted
            _skip(module)


def skip_where_missing(config):
    import pytest
    from _pytest.reports import CollectReport  # public only from pytest 7 on

    class Hooks:
        @pytest.hookimpl(tryfirst=True)
        def pytest_collection(self):
            """Before pytest 8, a conftest.py that skips takes the whole session with it."""
            for conftest in Path(__file__).parent.glob("*/**/conftest.py"):
                try:
                    runpy.run_path(str(conftest))
                except pytest.skip.Exception as skip:
                    config.option.ignore = [*(config.option.ignore or ()), str(conftest.parent)]
                    reason = str(conftest), 0, f"Skipped: {skip.msg}"
                    report = CollectReport(conftest.parent.name, "skipped", reason, [])
                    config.hook.pytest_collectreport(report=report)

        @pytest.hookimpl(hookwrapper=True, trylast=True)
        def pytest_runtest_call(self):
            """A signal may interrupt a test or its fixtures, but never pytest itself."""
            signal.signal(signal.SIGUSR1, _on_signal)
            yield
            signal.signal(signal.SIGUSR1, signal.SIG_IGN)

        pytest_runtest_setup = pytest_runtest_call

    if all(map(importlib.util.find_spec, PACKAGES)):
        return
    folder = tempfile.mkdtemp(prefix="pip-only-")
    config.add_cleanup(lambda: shutil.rmtree(folder))
    shutil.copy(__file__, Path(folder, "sitecustomize.py"))  # which Python runs at its start
    path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
    os.environ.update({"PYTHONPATH": path, _FOLDER: folder, _PYTEST: str(os.getpid())})
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    config.pluginmanager.register(Hooks())
    sys.meta_path.append(_StandIns())


if __name__ == "sitecustomize":
    sys.meta_path.append(_StandIns())
