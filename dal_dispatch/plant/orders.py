"""The `pause` and `safe` orders in force: the operator's, and at a site also its owner's."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from dal_dispatch.messages import Order, Rejected, Sender


class Orders:
    """Keeps each sender's stop, which is a `pause` or `safe` order, until that sender resumes.

    A stop's receipt is its id. `incarnation` differs after each restart, so that an id made up here
    is never used twice.
    """

    def __init__(self, incarnation: int, standing: Sequence[Order]) -> None:
        self._ids = (f"{incarnation}.{count}" for count in itertools.count(1))
        self.standing: tuple[Order, ...] = ()
        for order in standing:
            self.add(replace(order, ends=None))

    @property
    def action(self) -> str:
        """The action in force. `safe` outranks `pause`, because it acts at once."""
        stop = in_force(self.standing)
        return stop.action if stop else "resume"

    @property
    def actions(self) -> dict[str, str]:
        """The orders that stand, by sender."""
        return {stop.by or "unknown": stop.action for stop in self.standing}

    def add(self, order: Order) -> None:
        """Take a stop, or end the sender's own.

        Raises Rejected for a resume that was meant for another stop, or that leaves one standing.
        """
        own = stop_of(order.by, self.standing)
        others = tuple(stop for stop in self.standing if stop is not own)
        if order.action != "resume":
            self.standing = (*others, replace(order, receipt=order.receipt or next(self._ids)))
            return
        if own and order.ends not in (None, own.receipt):
            raise Rejected(
                f"a {own.action} order has come that this resume has not seen. Resume again"
                " to end that one too."
            )
        self.standing = others
        if others:
            stop = others[0]
            raise Rejected(
                f"the {stop.by}'s {stop.action} order still stands,"
                f" and only the {stop.by} can end it."
                f" No stop of the {order.by}'s is left."
            )


def in_force(standing: Sequence[Order]) -> Order | None:
    """The stop that decides what the devices do."""
    return max(standing, key=lambda stop: stop.action == "safe", default=None)


def in_words(order: Order) -> str:
    """An order as the record's events name it."""
    return f"{order.action}, by the owner" if order.by == "owner" else order.action


def stop_of(sender: Sender | None, standing: Sequence[Order]) -> Order | None:
    """The stop that this sender can end: its own, or one whose sender is not known."""
    return next((stop for stop in standing if stop.by in (sender, None)), None)
