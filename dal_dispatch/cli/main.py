"""The `dal-dispatch` command: picks a subcommand, and turns errors into exit codes."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterator, Sequence

from dal_dispatch.deployment.orphans import die_with_parent
from dal_dispatch.errors import InputError, RunError

# Command -> (module, summary). Only the chosen module is imported, so that start-up stays quick
# and a command works without the other commands' optional dependencies.
COMMANDS = {
    "run": ("run", "dispatch a case on ROS 2 nodes, one process each"),
    "simulate": ("simulate", "dispatch a case in one process, without ROS"),
    "hil": ("hil", "run on the wall clock, with the batteries behind Modbus"),
    "check": ("check", "list every problem in a case"),
    "import": ("import_", "make a case from MATPOWER, pandapower or OpenDSS"),
    "split": ("split", "write one bundle for each subsystem, for edge deployment"),
    "node": ("node", "start the node of one bundle"),
    "watch": ("watch", "show a running system in the terminal or in a browser"),
    "send": ("send", "give the plant or the sites an order, a forecast or a change"),
    "emulate": ("emulate", "serve the devices of a map over Modbus TCP"),
    "probe": ("probe", "read a SunSpec device, and say how the bridge would drive it"),
    "commission": ("commission", "try small set points on the devices of a map"),
    "merge": ("merge", "join the run folders of a field deployment's sites into one"),
    "report": ("report", "write an HTML page about one run or several"),
    "sweep": ("sweep", "simulate every combination of some settings, and compare them"),
    "paper": ("paper", "reproduce the paper's study of dal against acdal"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0 on success, 2 on bad input and 1 on a failed run."""
    die_with_parent()
    # The matrices are small: BLAS threads only fight the other nodes for cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    importing = _kept_from_garbage_collection() if arguments is None else contextlib.nullcontext()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # `ros2 run` and `ros2 launch` append ROS's own arguments.
    own = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    try:
        with importing:
            parser = _parser(arguments[0] if arguments else "")
        parsed = parser.parse_args(arguments[:own])
        parsed.ros_arguments = arguments[own:]
        if arguments[own + 1 :] and arguments[0] != "node":
            raise InputError("--ros-args are for `dal-dispatch node`. Give settings as flags here.")
        return int(parsed.main(parsed))
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except (RunError, OSError) as error:
        print(f"dal-dispatch: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dal-dispatch: interrupted", file=sys.stderr)
        return 130


@contextlib.contextmanager
def _kept_from_garbage_collection() -> Iterator[None]:
    """Never search what is made here for garbage. That is for a process of our own only.

    Modules last until the process ends, and searching them slows its start and its exit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dal-dispatch", description="Distributed economic dispatch for power networks."
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"dal_dispatch.cli.{module_name}")
            module.add_arguments(command)
            command.set_defaults(main=module.main)
    return parser
