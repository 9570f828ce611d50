"""The power flow of the measured powers, which the sites work out together.

A site needs it to tell an error of the model from a change at a neighbour. It is an ordinary
agreement on one step, in which every unit is fixed and nothing has a limit. So it holds for any
model of the lines, and no site learns more of another than what crosses their boundary.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import UNIT_SECTIONS, Line
from dal_dispatch.case.neighbours import Graph
from dal_dispatch.case.no_load import LowBuses
from dal_dispatch.case.slice import Slice
from dal_dispatch.configure import with_defaults
from dal_dispatch.control.controller import Controller
from dal_dispatch.messages import Measurement, Packet, Setpoints
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import Sensor
from dal_dispatch.units.grid import Grid

_MOST_ROUNDS = 200
_ANY_PU = 0.5  # by which a voltage may leave 1 p.u.
_SOURCE_KEYS = ("id", "bus", "phase", "voltage_pu", "r_ohm", "x_ohm", "r0_ohm", "x0_ohm")


class SharedFlow:
    """One site's part in the power flow.

    Call `start`, and then `receive` and `advance` until `is_running` is false.
    """

    def __init__(self, part: Slice, settings: RosSettings, incarnation: int) -> None:
        self._part = _without_limits(part)
        settings = replace(
            settings,
            algorithm="admm",
            stop="optimal",
            tolerance=None,
            penalty=None,
            max_rounds=_MOST_ROUNDS,
            warm_start=True,
        )
        settings = with_defaults(settings, self._part.case, part.scale, len(part.graph.neighbours))
        self._controller = Controller(self._part, settings, incarnation)
        self.is_running = False
        self.modelled: dict[Sensor, float] = {}  # empty if the last one found no solution

    def start(
        self, state: Measurement, powers: Targets, schedules: Mapping[str, Array], now: float
    ) -> None:
        """Solve for these powers. A silent neighbour counts as it does in the dispatch."""
        case = self._part.case
        grids = {unit.id for unit in case.grid}
        fixed = [unit.id for unit in case.units if unit.id not in grids]
        feeding = {str(port.line) for port in self._part.ports if not port.is_fed}
        unbounded = {"may_rise_pu": [_ANY_PU], "may_drop_pu": [_ANY_PU]}
        measurement = Measurement(
            run=state.run,
            step=state.step,
            deadline_s=state.deadline_s,
            profile_step=state.profile_step,
            forecast=state.forecast,
            fallback={
                line: {**series, **unbounded} if line in feeding else series
                for line, series in state.fallback.items()
            },
            load_kw={bus: kw - powers.shed_kw.get(bus, 0.0) for bus, kw in state.load_kw.items()},
            unswitched=[bus.id for bus in case.buses],
            offline=[unit for unit in state.offline if unit in grids],
            available_kw={unit.id: powers.kw.get(unit.id, 0.0) for unit in case.solar},
            kw_range={unit: [powers.kw.get(unit, 0.0)] * 2 for unit in fixed},
            kvar_range={unit: [powers.kvar.get(unit, 0.0)] * 2 for unit in fixed},
            # Where the lines leave it open, a connection then stays near to its set point.
            grid_bias_kw={unit: -powers.kw.get(unit, 0.0) for unit in grids},
        )
        first_step = {name: schedule[:, :1] for name, schedule in schedules.items()}
        self._controller.agree_again(measurement, now, first_step)
        self.is_running = True

    def receive(self, packet: Packet, now: float) -> None:
        self._controller.receive(packet, now)

    def advance(self, now: float) -> tuple[list[tuple[str, Packet]], float]:
        """Do what is due. Return packets for the neighbours, and when to call again."""
        packets, reply, wake_at = self._controller.advance(now)
        if isinstance(reply, Setpoints):
            self.is_running = False
            self.modelled = self._controller.expected()
        return packets, wake_at


def _without_limits(part: Slice) -> Slice:
    """Return a slice for one step, in which no unit, line or bus has a limit that could bind."""
    case, scale = part.case, part.scale
    units: dict[str, Any] = {
        section: tuple(replace(unit, rating_kva=math.inf) for unit in getattr(case, section))
        for section in UNIT_SECTIONS
    }
    units["grid"] = tuple(
        Grid(
            **{key: getattr(unit, key) for key in _SOURCE_KEYS},
            import_kw=math.inf,
            export_kw=math.inf,
            cost_linear=scale.price,
            cost_quadratic=0.01 * scale.price / scale.power_kw,
        )
        for unit in case.grid
    )
    case = replace(
        case,
        horizon=1,
        voltage_min_pu=1 - _ANY_PU,
        voltage_max_pu=1 + _ANY_PU,
        buses=tuple(replace(bus, voltage_min_pu=None, voltage_max_pu=None) for bus in case.buses),
        lines=tuple(map(_unlimited, case.lines)),
        **units,
    )
    ports = tuple(
        replace(port, max_kw=math.inf, branch=port.branch and _unlimited(port.branch))
        for port in part.ports
    )
    crossings = [replace(crossing, max_kw=math.inf) for crossing in part.graph.crossings]
    graph = Graph(part.graph.neighbours, part.graph.links, crossings)
    return replace(part, case=case, ports=ports, graph=graph, low_buses=LowBuses())


def _unlimited(line: Line) -> Line:
    return replace(line, max_kw=math.inf, max_kva=math.inf, max_amps=math.inf)
