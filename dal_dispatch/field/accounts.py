"""The terms that a site has agreed in a step, and those that its neighbours say they have."""

from collections.abc import Collection, Sequence

from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Heartbeat, Setpoints, Terms
from dal_dispatch.plant.trades import Trade, settle, terms_of

_STEPS_KEPT = 2  # a neighbour's clock may be in the next step already


class Accounts:
    """Keeps both ends' terms for each boundary line, and settles the step's trades from them.

    Each heartbeat repeats all terms of its step, so both ends settle on the same ones.
    """

    def __init__(self, part: Slice) -> None:
        self._part = part
        self._step = 0
        self._own: dict[str, list[Terms]] = {name: [] for name in part.graph.neighbours[part.name]}
        self._heard: dict[str, dict[int, Heartbeat]] = {name: {} for name in self._own}

    def begin_step(self, step: int) -> None:
        self._step = step
        self._own = {name: [] for name in self._own}

    def add(self, plan: Setpoints, begins: float, too_late_for: Collection[str]) -> None:
        """Note the result of an agreement that was called at some share of the step.

        It is left out for neighbours that might close their step before they hear of it.
        """
        for name, terms in self._own.items():
            if name in too_late_for:
                continue
            ports = [port for port in self._part.ports if port.neighbour == name]
            others = [earlier for earlier in terms if earlier.begins != begins]
            self._own[name] = others + terms_of(plan, ports, begins)

    def heartbeats(self, utc_s: float) -> dict[str, Heartbeat]:
        """Return a heartbeat for each neighbour, with the terms of the lines to it alone."""
        return {
            name: Heartbeat(utc_s=utc_s, step=self._step, terms=terms)
            for name, terms in self._own.items()
        }

    def hear(self, neighbour: str, heartbeat: Heartbeat) -> None:
        """Keep the newest heartbeat of each step."""
        heard = self._heard[neighbour]
        earlier = heard.pop(heartbeat.step, heartbeat)
        heard[heartbeat.step] = earlier if earlier.utc_s > heartbeat.utc_s else heartbeat
        if len(heard) > _STEPS_KEPT:
            del heard[next(iter(heard))]

    def trades(self) -> dict[str, Trade]:
        """Return the trades of the current step, by line."""
        trades = {}
        for port in self._part.ports:
            line = str(port.line)
            heartbeat = self._heard[port.neighbour].get(self._step)
            theirs: Sequence[Terms] = heartbeat.terms if heartbeat else ()
            trades[line] = settle(line, self._own[port.neighbour], theirs, self._part.case)
        return trades
