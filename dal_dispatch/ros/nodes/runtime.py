"""A process under rclpy: start with the right discovery, spin, and end cleanly."""

import atexit
import contextlib
import dataclasses
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.utilities import get_rmw_implementation_identifier

from dal_dispatch.deployment import discovery
from dal_dispatch.deployment.addresses import Addresses, listens_beyond_loopback
from dal_dispatch.deployment.supervisor import ENDINGS
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.settings import RosSettings


@dataclasses.dataclass(frozen=True)
class Reach:
    """Where DDS falls short of the settings: peers without an address, or a leaky localhost."""

    addresses: Addresses
    leak: str  # why localhost may not mean loopback; empty if it does, or is not asked for

    def problems(self) -> dict[str, str]:
        problems = {f"peer {peer}": "has no IPv4 address yet" for peer in self.addresses.unresolved}
        if self.leak:
            problems["loopback"] = f"is not guaranteed: {self.leak}"
        return problems


@contextlib.contextmanager
def ros_context(settings: RosSettings, ros_arguments: Sequence[str] = ()) -> Iterator[Reach]:
    """Run a block with rclpy initialised, and with discovery limited as the settings say."""
    addresses = Addresses(settings.peers)
    middleware = get_rmw_implementation_identifier()
    is_fast_dds = "fastrtps" in middleware
    text = discovery.fast_dds_profile(settings, addresses.known) if is_fast_dds else None
    if text and (unused := discovery.users_profile()):
        _warn(f"the DDS profile {unused} is not used: it needs --discovery subnet")
    with (
        _in_memory(text) if text else contextlib.nullcontext() as profile,
        _environment(discovery.environment(settings, addresses.known, profile)),
    ):
        first = _start(settings, ros_arguments)
    leak = ""
    if settings.is_local and not is_fast_dds:
        leak = f"{middleware} chooses its own interfaces"
    elif settings.is_local and listens_beyond_loopback():
        leak = "DDS listens on other interfaces"
    reach = Reach(addresses, leak)
    for source, problem in reach.problems().items():
        _warn(f"{source} {problem}")
    try:
        yield reach
    finally:
        first.destroy_node()
        rclpy.try_shutdown()


def _start(settings: RosSettings, ros_arguments: Sequence[str]) -> Node:
    try:
        rclpy.init(
            # The log goes to the terminal or the journal. ROS's own files of it grow without end.
            args=[
                "dal-dispatch",
                "--ros-args",
                "--disable-external-lib-logs",
                "--",
                *ros_arguments,
            ],
            domain_id=settings.domain_id,
            signal_handler_options=SignalHandlerOptions.NO,
        )
        # The first node makes the process's DDS participant, which reads the profile.
        return Node(
            f"_dal_{os.getpid()}",
            use_global_arguments=False,
            enable_rosout=False,
            start_parameter_services=False,
        )
    except RuntimeError as error:
        raise RunError(f"ROS 2 did not start: {error}") from None


@contextlib.contextmanager
def _in_memory(text: str) -> Iterator[Path]:
    """Write a temporary file into memory if possible, since the disk may be full."""
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with tempfile.NamedTemporaryFile(
        "w", prefix="dal-dispatch-", suffix=".xml", dir=folder
    ) as file:
        file.write(text)
        file.flush()
        yield Path(file.name)


@contextlib.contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def _warn(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"dal-dispatch: warning: {printable(text, 300)}", file=sys.stderr, flush=True)


def make_executor(choice: str) -> Any:
    """Make the chosen executor. `auto` takes the faster events executor, which Humble lacks."""
    if choice != "single":
        try:
            from rclpy.experimental import EventsExecutor
        except ImportError:
            if choice == "events":
                raise InputError("executor is events, which this ROS 2 lacks. Use auto.") from None
        else:
            return EventsExecutor()
    return SingleThreadedExecutor()


class Signals:
    """Notes SIGINT, SIGTERM and SIGHUP, so that they end a process between callbacks."""

    def __init__(self) -> None:
        self.caught = False
        for number in ENDINGS:
            signal.signal(number, self._note)
            atexit.register(signal.signal, number, signal.SIG_IGN)  # launch may signal twice

    def _note(self, *_: object) -> None:
        self.caught = True


def spin(nodes: Sequence[Node], executor_choice: str, is_done: Callable[[], bool]) -> None:
    """Run the nodes' callbacks and the timers until `is_done`."""
    executor = make_executor(executor_choice)
    rest_until = 0.0
    for node in nodes:
        executor.add_node(node)
    try:
        while not is_done():
            now = time.monotonic()
            if (wait_s := max(TIMERS.next_at, rest_until) - now) > 0:
                # Always with a timeout: without one, the wheels' events executor spins for ever.
                # The timeout seldom changes, or the single executor would rebuild its wait set.
                executor.spin_once(timeout_sec=0.2 if wait_s > 0.2 else min(wait_s, 0.02))
            else:
                TIMERS.run_due(now)
                # However much the timers have to do, messages get a fifth of the time.
                ended = time.monotonic()
                rest_until = ended + (ended - now) / 4
    finally:
        executor.shutdown()
