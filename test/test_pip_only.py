"""A workspace with the dependencies of package.xml alone can run the tests."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pip_only
import pytest

ROOT = Path(__file__).parents[1]
SAMPLE = """
import importlib.util, subprocess, sys, time

def test_imports_it():
    import absent

def test_waits_for_a_process_that_imports_it():
    subprocess.run([sys.executable, "-c", "import absent"])
    time.sleep(float(sys.argv[-1] != "--require-pip-packages") * 60)
    raise AssertionError("gave up waiting")

def test_only_looks_for_it():
    importlib.util.find_spec("absent")

def test_fails_for_another_reason():
    import undeclared
"""


def imports_from_elsewhere(file):
    """The top-level modules that a file imports. A script also finds the files beside it."""
    names, statements = set(), [ast.parse(file.read_bytes())]
    for node in statements:
        if isinstance(node, ast.Import):
            names |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.add(node.module.partition(".")[0])
        statements += (x for x in ast.iter_child_nodes(node) if not isinstance(x, ast.expr))
    is_script = "examples" in file.relative_to(ROOT).parts
    return {name for name in names if not (is_script and file.with_name(f"{name}.py").exists())}


def test_every_import_is_declared_in_package_xml_or_known_to_need_pip():
    files = [p for top in ("dal_dispatch", "test", "examples") for p in (ROOT / top).rglob("*.py")]
    imported = {name for file in files for name in imports_from_elsewhere(file)}
    beside = (path for top in ("test", "benchmarks") for path in (ROOT / top).iterdir())
    own = {"dal_dispatch", "_pytest", *(path.stem for path in beside)}
    declared = re.findall(r"depend>(?:python3-)?(\w+)<", (ROOT / "package.xml").read_text())
    assert imported - sys.stdlib_module_names - own - {*declared, *pip_only.PACKAGES} == set()


@pytest.mark.parametrize(
    ("flags", "outcome"),
    [([], "1 failed, 1 passed, 3 skipped"), (["--require-pip-packages"], "3 failed, 1 passed in")],
)
def test_a_missing_package_skips_its_tests_unless_it_is_required(tmp_path, flags, outcome):
    (folder := tmp_path / "test").mkdir()
    shutil.copy(ROOT / "test/conftest.py", folder)
    source = Path(pip_only.__file__).read_text()
    (folder / "pip_only.py").write_text(source.replace('"osqp": "osqp"', '"absent": "py-absent"'))
    (folder / "test_sample.py").write_text(SAMPLE)
    if not flags:
        (folder / "devices").mkdir()
        (folder / "devices/conftest.py").write_text("import absent")
        (folder / "devices/test_device.py").write_text("def test_is_not_reached(): ...")
    command = [sys.executable, "-m", "pytest", "-rs", "-p", "no:hypothesispytest", folder, *flags]
    output = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout
    assert outcome in output
    assert ("pip install py-absent" in output) == (not flags)
