"""The launch files' shared body: a deployment plan as `launch` actions."""

import os
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from launch.actions import EmitEvent, ExecuteProcess, LogInfo, Shutdown
from launch.events.process import ShutdownProcess
from launch.launch_context import LaunchContext
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.substitutions import ExecutableInPackage

from dal_dispatch.case.reader import load_case
from dal_dispatch.configure import fit, read_settings
from dal_dispatch.deployment import bundle
from dal_dispatch.deployment.names import slug
from dal_dispatch.deployment.orphans import parent_environment
from dal_dispatch.deployment.plan import Plan, Process, hil_defaults, make_plan
from dal_dispatch.deployment.shutdown_order import PATIENCE_S
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.options import options
from dal_dispatch.ros.launch_arguments import Arguments, describe
from dal_dispatch.settings import RosSettings

_COMMON = {
    "out": "run folder (default: a new one under runs/)",
    "overwrite": "replace an earlier run",
    "shutdown": "shut the whole launch down when this has ended "
    "(default: if it is the launch's only run)",
}
_CASE = {"case": "a case's file or folder, or a shipped case (default: pge69)"}
_OF_RUN = {
    "settings": "a YAML file of settings; other arguments override it",
    "use_sim_time": "the same as clock:=sim",
}
_OF_BUNDLE = {
    "bundle": "a folder from `dal-dispatch split`",
    "bridge": "start the bundle's device bridge instead",
}
_EXECUTABLE = {"package": "dal_dispatch", "executable": "dal-dispatch"}


def describe_run(case: str | None = None, *, hil: bool = False) -> LaunchDescription:
    """Describe a whole run on this machine. Without `case`, the case is a launch argument."""

    def start(arguments: Arguments) -> list[Any]:
        given = arguments.given
        group = _Group(arguments)
        source = case or given.pop("case", "pge69")
        out = given.pop("out", None)
        overwrite = arguments.switch("overwrite")
        if arguments.switch("use_sim_time"):
            given["clock"] = "sim"
        settings = read_settings(
            RosSettings, given.pop("settings", None), given, hil_defaults if hil else None
        )
        settings = replace(settings, namespace=arguments.namespace(settings.namespace))
        if arguments.is_included and not os.environ.get("ROS_DOMAIN_ID"):
            # The parent's other nodes are in domain 0. The include's scope undoes this change.
            os.environ["ROS_DOMAIN_ID"] = "0"
        fitted, settings = fit(load_case(source), settings)
        plan = make_plan(fitted, settings, Path(out) if out else None, overwrite=overwrite)
        for process in plan.processes:
            _add_planned(group, plan, process)
        return [LogInfo(msg=plan.greeting), *group.actions]

    return describe(({} if case else _CASE) | _COMMON | _OF_RUN, start)


def describe_bundle() -> LaunchDescription:
    """Describe the node of one bundle: a controller, a bridge, the plant or a field site."""

    def start(arguments: Arguments) -> list[Any]:
        given = arguments.given
        group = _Group(arguments)
        if "bundle" not in given:
            raise RunError("bundle is missing. Add bundle:=FOLDER.")
        folder = Path(given.pop("bundle")).absolute()
        # Chosen here, once, so that a respawned plant or site continues the same folder.
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
        given.setdefault("out", f"runs/{folder.name}-{stamp}")
        if arguments.pushed_namespace:
            own = read_settings(RosSettings, folder / bundle.SETTINGS, {}).namespace
            given["namespace"] = arguments.namespace(given.get("namespace", own))

        def ended(code: int, context: LaunchContext) -> list[Any]:
            if code == 2:  # bad input, which another start will not mend
                return group.end(context, failure="the node did not start")
            return [] if code else group.end(context)

        flags = _flags(arguments)
        name = _label(folder, is_bridge="--bridge" in flags)
        group.add(name, ["node", str(folder), *flags], given.get("namespace"), ended, respawn=True)
        return group.actions

    def is_run(found: Mapping[str, str]) -> bool:
        """Whether the node can finish by itself, as a plant or a site does."""
        return _role(Path(found.get("bundle", ""))).kind != "controller"

    return describe(_OF_BUNDLE | _COMMON, start, is_run)


class _Role(NamedTuple):
    kind: str
    subsystem: str | None = None


def _role(folder: Path) -> _Role:
    """Read which node a bundle is for."""
    try:
        manifest = bundle.read_manifest(folder)
    except InputError:  # the node will say what is wrong
        return _Role("node")
    if manifest.subsystem is None:
        return _Role("plant")
    return _Role("site" if manifest.field else "controller", manifest.subsystem)


def _label(folder: Path, *, is_bridge: bool) -> str:
    """The name that `launch` prints before each line of the node's output."""
    kind, subsystem = _role(folder)
    if not subsystem:
        return kind
    return f"{'bridge' if is_bridge else kind}_{slug(subsystem)}"


class _Group:
    """The processes of one launch file. They end together, and a parent's others go on."""

    def __init__(self, arguments: Arguments) -> None:
        self.actions: list[ExecuteProcess] = []
        self._includes = arguments.includes
        self._shutdown = arguments.switch("shutdown") if "shutdown" in arguments.given else None
        self._has_ended = False

    def add(
        self,
        label: str,
        command: list[str],
        namespace: str | None,
        ended: Callable[[int, LaunchContext], list[Any]],
        *,
        respawn: bool,
    ) -> None:
        """Add a `dal-dispatch` command. `ended` gets its exit code, unless it was told to end."""

        def on_exit(event: Any, context: LaunchContext) -> list[Any]:
            if "--overwrite" in event.cmd:  # a respawn runs this same list, and must wipe nothing
                event.cmd.remove("--overwrite")
            if context.is_shutdown or self._has_ended:
                return []
            return ended(event.returncode, context)

        common: dict[str, Any] = {
            "output": "screen",
            "additional_env": {"PYTHONUNBUFFERED": "1", **parent_environment()},
            "respawn": respawn,
            "respawn_delay": 1.0,
            "sigterm_timeout": str(PATIENCE_S),  # leaving the devices safe takes its time
            "on_exit": on_exit,
        }
        if command[0] == "node":
            # Absolute, since it holds any pushed namespace already.
            absolute = f"/{namespace.strip('/')}" if namespace else namespace
            action = Node(
                **_EXECUTABLE, exec_name=label, arguments=command, namespace=absolute, **common
            )
        else:  # no ROS node, so a parent's parameters and remappings are not for it
            action = ExecuteProcess(
                cmd=[ExecutableInPackage(**_EXECUTABLE), *command], name=label, **common
            )
        self.actions.append(action)

    def end(self, context: LaunchContext, failure: str | None = None) -> list[Any]:
        """Stop these processes, or the whole launch. After a failure the launch exits with 1."""
        self._has_ended = True
        ends_launch = self._includes.is_one_run if self._shutdown is None else self._shutdown
        if ends_launch:
            if failure:
                raise RunError(failure)
            return [Shutdown(reason="the run has finished")]
        if failure:
            # `launch` logs what its loop's handler gets, goes on, and exits with 1 in the end.
            context.asyncio_loop.call_exception_handler({"message": failure})
        return [EmitEvent(event=ShutdownProcess(process_matcher=lambda a: a in self.actions))]


def _add_planned(group: _Group, plan: Plan, process: Process) -> None:
    def ended(code: int, context: LaunchContext) -> list[Any]:
        failure = plan.failure(process, code)
        if not failure and process.role != "plant":
            return []
        plan.claim.close()  # a parent may start another run in the same namespace
        if failure:
            return group.end(context, f"{failure}. Finished steps are in {plan.folder}.")
        return group.end(context)

    command = list(process.arguments)
    namespace = plan.settings.namespace
    group.add(process.name, command, namespace, ended, respawn=process.role != "plant")


def _flags(arguments: Arguments) -> list[str]:
    """The arguments as flags of `dal-dispatch node`."""
    switches = [name for name, o in options(RosSettings).items() if o.kind in (bool, bool | None)]
    flags = []
    for name, text in list(arguments.given.items()):
        flag = name.replace("_", "-")
        if name in ("bridge", "overwrite"):
            if arguments.switch(name):
                flags.append(f"--{flag}")
        elif name in switches:
            flags.append(f"--{flag}" if arguments.switch(name) else f"--no-{flag}")
        else:
            flags.append(f"--{flag}={text}")
    return flags
