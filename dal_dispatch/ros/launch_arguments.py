"""What one of our launch files was given: by the command line, or by the parent that includes it.

`launch` keeps all arguments in one table. A launch with one run reads that table, as any launch
file does. With several runs, the second would inherit the first one's `out`, so each reads only
what its own include passes. What we declare stays in a scope, and never becomes the parent's.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    LogInfo,
    OpaqueFunction,
    ResetLaunchConfigurations,
    TimerAction,
)
from launch.launch_context import LaunchContext
from launch.launch_description import LaunchDescription
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions

from dal_dispatch.configure import typed_options
from dal_dispatch.documents.document import read_scalar
from dal_dispatch.documents.text import listing, suggest
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.options import options
from dal_dispatch.settings import RosSettings


@dataclass
class Includes:
    """Counts the includes of our files in one launch. All of them share one instance."""

    runs: int = 0
    any_passes_shutdown: bool = False

    @classmethod
    def of(cls, context: LaunchContext) -> "Includes":
        key = "dal_dispatch_includes"
        if key not in context.get_locals_as_dict():
            context.extend_globals({key: cls()})
        includes: Includes = context.get_locals_as_dict()[key]
        return includes

    @property
    def is_one_run(self) -> bool:
        """Whether the launch is built around one run, which takes its arguments and ends it."""
        return self.runs <= 1 and not self.any_passes_shutdown


@dataclass(frozen=True)
class Arguments:
    """The arguments of one launch file.

    The file pops those that are no settings from `given`, which leaves the settings there.
    """

    given: dict[str, str]
    is_included: bool  # in a parent, and so not the whole launch
    pushed_namespace: str  # by the parent's PushRosNamespace
    includes: Includes

    def switch(self, name: str) -> bool:
        """Pop an argument that is true or false. One that was not given is false."""
        text = self.given.pop(name, "false")
        try:
            return bool(read_scalar(text, bool))
        except ValueError as error:
            raise RunError(f"{name} is {text!r}, {error}") from None

    def namespace(self, own: str) -> str:
        """Combine the settings' namespace with one that the parent has pushed.

        As for any ROS node, the pushed one replaces the default, and goes before a relative one.
        """
        if not self.pushed_namespace or own.startswith("/"):
            return own
        is_chosen = "namespace" in self.given or own != RosSettings.namespace
        return f"{self.pushed_namespace}/{own}" if is_chosen else self.pushed_namespace


def describe(
    own: Mapping[str, str],
    start: Callable[[Arguments], list[Any]],
    is_run: Callable[[Mapping[str, str]], bool] = lambda arguments: True,
) -> LaunchDescription:
    """Describe a launch file that takes all the settings, and the arguments in `own`.

    `own` maps names to help texts, and `start` makes the file's actions. `is_run` tells from the
    arguments whether the file starts a run, and not just a part of one.
    """
    texts = dict(own) | {
        name: f"{option.help} (default: {option.default_text})"
        for name, option in options(RosSettings).items()
    }

    def read(context: LaunchContext) -> list[Any]:
        table = context.launch_configurations
        include, is_isolated = _including_action()
        passed = _names_passed(include, context) if include else []
        # `launch` accepts any name, so a misspelt one would be lost without a word.
        for name in passed:
            if name not in texts and (fix := suggest(name, texts, "?")) != "?":
                raise RunError(f"{name} is not a launch argument. {fix}")
        if is_isolated or not include:  # then all that is in the table was put there for us
            passed = list(table)
        found = {name: table[name] for name in texts if table.get(name)}
        includes = Includes.of(context)
        is_included = not _is_whole_launch(include, context)
        includes.runs += is_run(found)
        includes.any_passes_shutdown |= "shutdown" in found and "shutdown" in passed
        pushed_namespace = (table.get("ros_namespace") or "").strip("/")

        def begin() -> list[Any]:
            given = {
                name: text
                for name, text in found.items()
                if name in passed or (includes.is_one_run and not _means_something_else(name, text))
            }
            left = [name for name in found if name not in given]
            actions = start(Arguments(given, is_included, pushed_namespace, includes))
            if left:
                note = (
                    f"dal_dispatch leaves aside the parent's {listing(left)}. "
                    "Pass in the include whatever is meant for it."
                )
                return [LogInfo(msg=note), *actions]
            return actions

        return [_after_the_other_includes(context, begin)] if is_included else begin()

    # An empty argument means "not given", so that it does not override a settings file.
    declared = [
        DeclareLaunchArgument(name, default_value="", description=text)
        for name, text in texts.items()
    ]
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=read)])])


def _means_something_else(name: str, text: str) -> bool:
    """Whether a parent's argument only shares the name of a setting, as `mode:=teleop` does.

    A value that is out of range or misspelt counts as meant for us, so that it is refused.
    """
    if name not in options(RosSettings):
        return False
    try:
        typed_options(RosSettings, {name: text})
    except InputError as error:
        return "Did you mean" not in str(error)
    return False


def _after_the_other_includes(context: LaunchContext, begin: Callable[[], list[Any]]) -> Any:
    """Call `begin` once the parent has been read to its end, in the scope that we have now."""
    table = dict(context.launch_configurations)
    environment = dict(os.environ)

    def restore_and_begin(context: LaunchContext) -> list[Any]:
        context.launch_configurations.clear()
        context.launch_configurations.update(table)
        os.environ.clear()
        os.environ.update(environment)
        return begin()

    scope = GroupAction([OpaqueFunction(function=restore_and_begin)])
    return TimerAction(period=0.0, actions=[scope])


def _including_action() -> tuple[IncludeLaunchDescription | None, bool]:
    """Find the action that includes our file, and whether its group has `forwarding=False`.

    `launch` does not hand an include to the included file. But it visits actions by recursion, so
    the nearest one on the call stack is ours. `ros2 launch` starts every file through one too.
    """
    include = None
    frame = inspect.currentframe()
    while frame and frame.f_back:
        frame = frame.f_back
        for action in frame.f_locals.values():
            if isinstance(action, IncludeLaunchDescription):
                if include not in (None, action):
                    return include, False
                include = action
            elif include and isinstance(action, GroupAction):
                inside = action.get_sub_entities()
                if any(isinstance(entity, ResetLaunchConfigurations) for entity in inside):
                    return include, True
    return include, False


def _names_passed(include: IncludeLaunchDescription, context: LaunchContext) -> list[str]:
    return [
        perform_substitutions(context, normalize_to_list_of_substitutions(name))
        for name, _ in include.launch_arguments
    ]


def _is_whole_launch(include: IncludeLaunchDescription | None, context: LaunchContext) -> bool:
    """Whether the launch consists of this one include, as `ros2 launch FILE` makes it."""
    root = getattr(context.get_locals_as_dict().get("event"), "launch_description", None)
    return include is None or (root is not None and list(root.entities) == [include])
