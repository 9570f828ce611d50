"""What a subsystem does without an agreement."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dal_dispatch.algorithms.method import Method, Plan
from dal_dispatch.arrays import Array, shifted
from dal_dispatch.case.neighbours import link_between
from dal_dispatch.control.channel import Channel, Heard, LinkState
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.qp.program import Program
from dal_dispatch.qp.solvers import SolverError
from dal_dispatch.state import State

_MOST_SOLVES = 30
_CLOSE_ENOUGH = 1e-4


def aged(schedule: Array, steps: int, boundary: Boundary) -> Array:
    """Move an agreed schedule on by some steps. Beyond its end, the lines carry nothing.

    Both ends hold the same schedule and count the same steps, so they need not talk.
    """
    later = shifted(schedule, steps)
    left = max(schedule.shape[1] - steps, 0)
    later[:, left:] = boundary.without_flows(later[:, left:])
    return later


def best_guesses(
    boundary: Boundary,
    plan: Plan | None,
    heard: Mapping[str, Heard],
    channels: Mapping[str, Channel],
    schedules: Mapping[str, Array],
) -> dict[str, Array]:
    """Return, by neighbour, the flows that the other ends of the lines most likely settle on.

    They are those of its final packet, or else half way between the two plans, or else the
    schedule.
    """
    guesses = dict(schedules)
    if plan and plan.solution.boundary is boundary:
        half_way = np.full_like(plan.solution.flows, np.nan)
        for name, theirs in heard.items():
            link = boundary.links[name]
            half_way[link] = (plan.solution.flows[link] - theirs.flows) / 2
        for name, rows in boundary.direct.items():
            guesses[name] = np.where(np.isnan(half_way[rows]), schedules[name], half_way[rows])
    for name, channel in channels.items():
        if channel.final and channel.state in (LinkState.IN_USE, LinkState.FINISHED):
            guesses[name] = -channel.final.flows
    return guesses


def plan_alone(
    method: Method,
    state: State,
    flows: Mapping[str, Array],
    solver: str,
    prices: Mapping[str, Array] | None = None,
) -> Plan | None:
    """Return the best plan with every boundary line held, or None if no solver can give one.

    Only the lines whose far side is cut off take their fallback flows in the place of `flows`.

    With `prices`, it revises the agreement that gave them. It pays them for reactive power and
    voltage, which are held only loosely, or else it would save a little at the cost of a
    neighbour's limit. And it starts from the agreed operating point, since AC equations may have
    other optima, and the way from one to another can break a limit.
    """
    part = method.part
    is_warm = prices is not None and not method.network.is_linear
    network = copy.copy(method.network) if is_warm else type(method.network)(part)
    cut = {str(port.line) for port in part.ports if port.neighbour in method.boundary.held}
    state = replace(state, fallback={k: v for k, v in state.fallback.items() if k in cut})
    boundary = Boundary(network, frozenset(link_between(part.name, name) for name in flows))
    program = Program(network, solver)
    program.begin(state, 0 if is_warm else None)
    program.connect(boundary, flows)
    offsets = np.zeros((boundary.rows, part.case.horizon))
    for name, agreed in (prices or {}).items():
        offsets[boundary.direct[name]] = agreed
    boundary.active_power(offsets)[:] = 0.0
    for _ in range(_MOST_SOLVES):
        try:
            solution = program.solve(offsets)
        except SolverError:
            return None
        if solution.error < _CLOSE_ENOUGH:
            if not program.is_on_trial:
                break
            program.end_trial(solution)
    return Plan(solution, solution.flows, solution.prices, 0.0, solution.error)
