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
