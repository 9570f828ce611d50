"""How a step ends for a subsystem, and the final packets that tell its neighbours."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from dal_dispatch.algorithms.method import Plan
from dal_dispatch.arrays import Array
from dal_dispatch.control.agreement import Record
from dal_dispatch.messages import Outcome, Packet
from dal_dispatch.network.boundary import Boundary


class Result(NamedTuple):
    outcome: Outcome
    plan: Plan | None  # None if no solver gave a checked answer
    record: Record | None = None  # if the plan was proved

    @classmethod
    def of_proof(cls, record: Record) -> "Result":
        is_whole = record.plan.solution.boundary.is_whole
        return cls("converged" if is_whole else "partitioned", record.plan, record)

    @property
    def agreed(self) -> dict[str, Array]:
        """The schedules of the lines to each neighbour, where they were agreed in this step."""
        if not self.record:
            return {}
        solution = self.record.plan.solution
        direct, held = solution.boundary.direct, solution.boundary.held
        return {name: solution.flows[rows] for name, rows in direct.items() if name not in held}


def read_finals(
    finals: Iterable[Packet], records: Mapping[int, Record], boundary: Boundary
) -> Record | bool:
    """Return the record of the plan that the parent has chosen in its final packet.

    If it has chosen none, return whether a proof can still arrive.
    """
    can_arrive = True
    for final in finals:
        if final.your_version in records:
            return records[final.your_version]
        can_arrive &= final.certified and final.cuts == boundary.cuts and not final.your_version
    return can_arrive


def as_final(packet: Packet, neighbour: str, result: Result, idle: Array) -> Packet:
    """Return the final packet, which says what this end does with its lines to a neighbour.

    Without a plan its devices are in their safe state, so the lines are `idle`.
    """
    if result.plan is None:
        return packet._replace(
            final=True, values=np.concatenate([idle.ravel(), np.zeros(idle.size)])
        )
    solution = result.plan.solution
    rows = solution.boundary.direct[neighbour]
    values = np.concatenate([solution.flows[rows].ravel(), result.plan.prices[rows].ravel()])
    packet = packet._replace(final=True, values=values)
    if result.record:
        chosen = result.record.versions.get(neighbour, 0)
        return packet._replace(certified=True, your_version=chosen, cuts=solution.boundary.cuts)
    return packet
