"""Deciding to stop, by neighbour messages alone.

Each plan is optimal for its subsystem at its own prices. So a choice of one plan per subsystem is
the optimum of the network if the two ends of every line agree on flow and price. Such a choice is
put together along a spanning tree. A subsystem *confirms* a plan to its parent if that plan agrees
with a confirmed plan of each child, and remembers which. A confirmation at the root is therefore a
proof. The root issues its plan and tells each child which of its plans to issue, and so on down. No
message need be fresh for this, so it holds under loss, delay and reordering alike.

A link that is in use outside the tree is checked through a *checkpoint*: a recent plan of its first
end, which both ends must be near. Confirmations carry the XOR of the checkpoints that they used,
and it is zero at the root only if both ends of every such link used the same one.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dal_dispatch.algorithms.method import Plan, gaps
from dal_dispatch.arrays import Array
from dal_dispatch.case.neighbours import link_between
from dal_dispatch.case.slice import Slice
from dal_dispatch.control.channel import NOTHING, Heard
from dal_dispatch.messages import Confirmation
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.settings import Settings

_REMEMBERED = 2048  # confirmations; an answer that takes longer finds the step abandoned


class Record(NamedTuple):
    """A confirmed plan and what it rests on."""

    plan: Plan
    versions: Mapping[str, int]  # by child


class Agreement:
    """One subsystem's confirmations during one step."""

    def __init__(self, part: Slice, settings: Settings) -> None:
        assert settings.tolerance is not None
        self._name = part.name
        self._by_paper = settings.stop == "paper"
        self.tolerance = settings.tolerance / part.scale.power_kw
        self.records: dict[int, Record] = {}

    def restart(self, boundary: Boundary) -> None:
        """Take this subsystem's place in a new spanning tree."""
        self._boundary = boundary
        self.heard: dict[str, Heard] = {}  # the newest plan of each neighbour
        self._checkpoints: dict[str, Array] = {}

    @property
    def has_heard_all(self) -> bool:
        return self.heard.keys() == self._boundary.links.keys()

    def judge(self, version: int, plan: Plan) -> Confirmation | None:
        """Confirm a new plan if it can be confirmed."""
        boundary, heard = self._boundary, self.heard
        if plan.solution.boundary is not boundary:
            return None
        self._move_checkpoints(plan)
        residual = plan.residual
        checksum = 0
        versions = {}
        for name in boundary.children:
            if name not in heard or (confirmation := heard[name].packet.confirmation) is None:
                return None
            residual += confirmation.residual
            checksum ^= confirmation.checksum
            versions[name] = heard[name].packet.version

        if self._by_paper:
            # Before the first exchange, v + z says nothing.
            if max(residual, plan.solution.error**2) > self.tolerance**2:
                return None
            if not self.has_heard_all:
                return None
        else:
            if plan.inner_gap > self.tolerance:
                return None
            for name in boundary.children:
                if self._gap(plan, name, heard[name].flows, heard[name].prices) > self.tolerance:
                    return None
            for name in boundary.loops:
                if (checkpoint := self._usable_checkpoint(plan, name)) is None:
                    return None
                label = ascii(link_between(self._name, name)).encode()
                digest = hashlib.blake2b(label + checkpoint.tobytes(), digest_size=8).digest()
                checksum ^= int.from_bytes(digest, "little")
            plan = plan._replace(v=plan.solution.flows)  # these agree; dal's average may lag

        self.records[version] = Record(plan, versions)
        if len(self.records) > _REMEMBERED:
            del self.records[next(iter(self.records))]
        return Confirmation(residual, checksum)

    def largest_gap(self, plan: Plan | None) -> float:
        """The largest disagreement between a plan and the neighbours that have been heard."""
        if not plan or plan.solution.boundary is not self._boundary:
            return math.inf
        apart = (self._gap(plan, name, h.flows, h.prices) for name, h in self.heard.items())
        return max([plan.inner_gap, *apart])

    def is_settled(self, gap: float) -> bool:
        """Whether a gap is so far inside the tolerance that another solve would be wasted."""
        return gap < self.tolerance / 10 and not self._by_paper

    def is_proof(self, confirmation: Confirmation | None) -> bool:
        """Whether a confirmation is a proof: it is the root's, with a checksum of 0."""
        return (
            confirmation is not None
            and self._boundary.parent is None
            and confirmation.checksum == 0
        )

    def checkpoint(self, neighbour: str) -> Array:
        return self._checkpoints.get(neighbour, NOTHING).ravel()

    def _gap(self, plan: Plan, neighbour: str, flows: Array, prices: Array) -> float:
        rows = self._boundary.links[neighbour]
        own_flows, own_prices = plan.solution.flows[rows], plan.prices[rows]
        limits, worth = self._boundary.limits[rows], self._boundary.worth[rows]
        return float(gaps(own_flows, own_prices, flows, prices, limits, worth).max())

    def _move_checkpoints(self, plan: Plan) -> None:
        """Renew each checkpoint that this end sets, if the plan has moved away from it."""
        for name in self._boundary.loops:
            if self._name < name and not self._by_paper:
                rows = self._boundary.links[name]
                last = self._checkpoints.get(name)
                own = np.array([plan.solution.flows[rows], plan.prices[rows]])
                worth = self._boundary.worth[rows]
                if last is None or (
                    gaps(own[0], own[1], -last[0], last[1], np.inf, worth).max()
                    > self.tolerance / 3
                ):
                    self._checkpoints[name] = own

    def _usable_checkpoint(self, plan: Plan, name: str) -> Array | None:
        """Return the checkpoint of a link that closes a loop, if the plan is near enough to it."""
        if self._name < name:
            return self._checkpoints[name]
        if name not in self.heard or not (checkpoint := self.heard[name].checkpoint).size:
            return None
        return checkpoint if self._gap(plan, name, *checkpoint) <= self.tolerance * 2 / 3 else None
