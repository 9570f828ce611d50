"""Runs the nodes of one process, from making them to leaving things safe."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from dal_dispatch.errors import RunError
from dal_dispatch.ros.nodes.dispatch_node import DispatchNode
from dal_dispatch.ros.nodes.runtime import Reach, Signals, ros_context, spin
from dal_dispatch.settings import RosSettings

N = TypeVar("N", bound=DispatchNode)

_DISCOVERY_S = 5.0  # for a peer that has just come up to find us by itself


class AddressesChanged(Exception):
    """The process must start again, because DDS takes no new addresses while it runs."""


def host(
    makers: Iterable[Callable[[], N]],
    settings: RosSettings,
    ros_arguments: Sequence[str],
    *,
    follow_addresses: bool = False,
) -> list[N]:
    """Run nodes until one is done or a signal comes. Returns them, closed.

    With `follow_addresses`, raises AddressesChanged if only a new start can reach a peer.
    """
    signals = Signals()
    with ros_context(settings, ros_arguments) as reach, contextlib.ExitStack() as stack:
        nodes = [_make(maker, reach, stack) for maker in makers]
        addresses = reach.addresses
        cut_off_at = math.inf
        if follow_addresses:
            addresses.follow()

        def is_over() -> bool:
            nonlocal cut_off_at
            if addresses.are_outdated and not all(node.has_found_everyone for node in nodes):
                cut_off_at = min(cut_off_at, time.monotonic())
                if time.monotonic() - cut_off_at > _DISCOVERY_S and not signals.caught:
                    raise AddressesChanged
            else:
                cut_off_at = math.inf
            return signals.caught or nodes[0].is_done

        spin(nodes, settings.executor, is_over)
    return nodes


def _make(maker: Callable[[], N], reach: Reach, stack: contextlib.ExitStack) -> N:
    try:
        node = maker()
    except RunError:
        raise
    except RuntimeError as error:  # as rclpy reports what the middleware refuses
        raise RunError(f"a ROS 2 node did not start: {error}") from None
    stack.callback(node.destroy_node)
    stack.callback(node.close)
    node.reach = reach
    return node
