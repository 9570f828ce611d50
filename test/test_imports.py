import subprocess
import sys


def test_the_commands_start_without_scipy():
    """It costs each process a third of a second and 20 MB, and small transport cases do without."""
    program = (
        "import sys, dal_dispatch.cli.node, dal_dispatch.cli.run, dal_dispatch.cli.simulate;"
        "dal_dispatch.load_case('ring6');"
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_command_collects_garbage_again_once_its_modules_are_imported():
    program = (
        "import gc, sys; from dal_dispatch.cli.main import main;"
        "assert (main(), gc.isenabled()) == (0, True) and gc.get_freeze_count() > 1000"
    )
    subprocess.run([sys.executable, "-c", program, "check", "ring6"], check=True)
