"""What the fault campaign asks of a step. Each check yields the rules that were broken."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dal_dispatch.case.model import Case
from dal_dispatch.case.scale import scale_of
from dal_dispatch.case.slice import as_one_subsystem, slices_of
from dal_dispatch.network.ac import Ac
from dal_dispatch.network.boundary import Boundary
from dal_dispatch.network.transport import Transport
from dal_dispatch.plant.power_flow import AcNetwork, AcState
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.qp.program import Program, Solution
from dal_dispatch.state import State


def asked(record: StepRecord, table: str) -> dict[str, float]:
    return {k: v for report in record.reports.values() for k, v in getattr(report, table).items()}


def broken_limits(case: Case, before: State, record: StepRecord) -> Iterator[str]:
    """Written from eq. 3-8, not with the product's own limits. Set points are checked too."""
    delivery, slack = record.delivery, 1e-6 * scale_of(case).power_kw

    def share(profile: str | None) -> float:
        return case.profiles.window(profile, record.profile_step, 1)[0]

    ranges = {
        unit.id: (
            -unit.export_kw * share(unit.export_limit_profile),
            unit.import_kw * share(unit.import_limit_profile),
        )
        for unit in case.grid
    }
    if case.network == "ac":  # it supplies what the network draws, whatever it was asked for
        ranges = {}
    for solar in case.solar:
        ranges[solar.id] = (
            0,
            solar.peak_kw * case.profiles.columns[solar.profile][record.profile_step],
        )
    for generator in case.generators:
        last = before.power_kw.get(generator.id)
        ramp_kw = np.inf if last is None else generator.ramp_kw
        near = (last or 0) - ramp_kw, (last or 0) + ramp_kw
        ranges[generator.id] = max(generator.min_kw, near[0]), min(generator.max_kw, near[1])
    for battery in case.storage:
        ranges[battery.id] = -battery.charge_kw, battery.discharge_kw
        floor = min(battery.soc_min, battery.retention * before.soc[battery.id])
        if (
            not floor - 1e-9
            <= (soc := delivery.soc.get(battery.id, floor))
            <= battery.soc_max + 1e-9
        ):
            yield f"{battery.id} has a SoC of {soc}"
    for heater in case.thermal_loads:
        ranges[heater.id] = -heater.max_kw, 0
        if (celsius := delivery.unit_state[heater.id]["temperature_c"]) > heater.max_c + 1e-6:
            yield f"{heater.id} was heated to {celsius} degrees"
    for grid in (unit for unit in case.grid if unit.demand_charge and unit.id in delivery.power_kw):
        highest_kw = max(before.unit_state[grid.id]["peak_kw"], delivery.power_kw[grid.id])
        if abs((peak_kw := delivery.unit_state[grid.id]["peak_kw"]) - highest_kw) > slack:
            yield f"{grid.id} has a peak of {peak_kw} kW, after importing {highest_kw} kW"
    is_mean = record.replans or "ran for only a part of the step" in record.faults
    is_mean = is_mean or any(event.kind == "agreement" for event in record.events)
    wanted_kw = {} if record.overridden or is_mean else asked(record, "setpoint_kw")
    for unit in (unit for unit in case.units if unit.id in ranges.keys() & delivery.power_kw):
        kw, kvar = delivery.power_kw[unit.id], delivery.power_kvar.get(unit.id, 0.0)
        least, most = ranges[unit.id]
        if not least - slack <= kw <= most + slack:
            yield f"{unit.id} delivered {kw} kW, outside {least} to {most}"
        if not unit.min_kvar - slack <= kvar <= unit.max_kvar + slack:
            yield f"{unit.id} delivered {kvar} kvar, outside its range"
        if np.hypot(kw, kvar) > unit.rating_kva + slack:
            yield f"{unit.id} delivered {kw} kW and {kvar} kvar, above its rating"
        if abs(wanted_kw.get(unit.id, kw) - kw) > slack:
            yield f"{unit.id} was asked for {wanted_kw[unit.id]} kW, and had to be limited"


def not_safe(case: Case, before: State, record: StepRecord) -> Iterator[str]:
    """For a step under an operator's stop."""
    loads = (*case.thermal_loads, *case.flexible_loads)
    safe_kw = {unit.id: 0.0 for unit in (*case.storage, *case.solar, *loads)}
    for unit in case.generators:
        safe_kw[unit.id] = max(unit.min_kw, before.power_kw.get(unit.id, 0.0) - unit.ramp_kw)
    for unit, kw in safe_kw.items():
        moved = record.delivery.power_kw.get(unit, kw) - kw, record.delivery.power_kvar.get(unit, 0)
        if np.hypot(*moved) > 1e-6:
            yield f"{unit} moved while it was stopped"


def counts_on_nobody(case: Case, record: StepRecord) -> Iterator[str]:
    """A subsystem without a plan sends nothing. A neighbour that has heard so must not import."""
    owner = {bus: name for name, buses in case.subsystems.items() for bus in buses}
    for number, line in enumerate(case.lines):
        ends = [record.reports.get(owner[bus]) for bus in (line.from_bus, line.to_bus)]
        if all(ends):
            flows = ends[0].from_end_kw.get(str(number)), ends[1].to_end_kw.get(str(number))
            for end, own, other in zip(ends, flows, flows[::-1], strict=True):
                has_heard = end.outcome in ("abandoned", "partitioned") and other is None
                if has_heard and abs(own or 0) > 1e-3 * scale_of(case).power_kw:
                    yield f"{end.subsystem} plans {own:.3g} kW with a neighbour that has no plan"


def off_optimum(case: Case, before: State, after: State, record: StepRecord) -> Iterator[str]:
    """Set points need not be unique, so the test is Bellman's: a first step is optimal if it is
    feasible, and it plus the best that can follow it costs no more than the best plan."""
    scale, delivery = scale_of(case), record.delivery
    spill_kw = sum(report.spill_kw for report in record.reports.values())
    surplus_kw = {bus: delivery.shed_kw.get(bus, 0.0) - kw for bus, kw in delivery.load_kw.items()}
    for unit in case.units:
        surplus_kw[unit.bus] += delivery.power_kw[unit.id]
    flows = asked(record, "from_end_kw")
    for number, line in enumerate(case.lines):
        surplus_kw[line.from_bus] -= flows[str(number)]
        surplus_kw[line.to_bus] += flows[str(number)]
        if abs(flows[str(number)]) > line.max_kw + 1e-3 * scale.power_kw:
            yield f"line {number} is overloaded"
    total_kw = scale.power_kw * len(case.subsystems)
    if (imbalance_kw := sum(map(abs, surplus_kw.values())) - spill_kw) > 1e-3 * total_kw:
        yield f"called converged with {imbalance_kw:.3g} kW out of balance"

    if case.flexible_loads:  # their plans are rounded. chargers.py measures how well
        return
    # The same set points pass anyway. A plan to burn surplus in a lossy battery fails the test.
    best = _optimum(case, before)
    power_kw = [delivery.power_kw[unit.id] for unit in case.units]
    if np.allclose(power_kw, best.dispatch().unit_kw, rtol=0, atol=1e-3 * scale.power_kw):
        return
    if _lacks_heat(case, before, after):  # that is booked at another price than it is planned at
        return
    taken = delivery.cost / case.step_hours + 2 * case.shed_cost * spill_kw
    if case.horizon > 1:
        taken += _cost(case, _optimum(replace(case, horizon=case.horizon - 1), after))
    least = _cost(case, best)
    if taken - least > 1e-3 * max(abs(least) / case.horizon, total_kw * scale.price):
        yield f"called converged at a cost of {taken:.6g}, but the optimum is {least:.6g}"


def _lacks_heat(case: Case, *states: State) -> bool:
    """Whether a store is below its band. Whenever heat is lacking, its losses take it there."""
    return any(
        state.unit_state[heater.id]["temperature_c"] < heater.min_c - 1e-6
        for heater in case.thermal_loads
        for state in states
    )


def off_the_ac_equations(case: Case, before: State, record: StepRecord) -> Iterator[str]:
    """The set points go through a power flow. It must find the substation at its own, and no limit
    further broken than under one controller."""
    tables = [asked(record, name) for name in ("setpoint_kw", "setpoint_kvar")]
    kw, kvar = ([table[unit.id] for unit in case.units] for table in tables)
    shed_kw = [asked(record, "shed_kw").get(bus.id, 0.0) for bus in case.buses]
    flow, total_kw = (
        _flow(case, before, kw, kvar, shed_kw),
        scale_of(case).power_kw * len(case.subsystems),
    )
    spill_kw = sum(report.local_imbalance_kw for report in record.reports.values())
    if spill_kw > 1e-3 * total_kw:
        return  # the controllers have said that they cannot balance the network
    if (miss_kw := np.abs(flow.unit_kw - kw).max()) > 2e-3 * total_kw:
        yield f"called converged, but the substation is {miss_kw:.3g} kW off its set point"
    found = _excess(flow)
    if (found > (0.001, 0.005)).any():
        best = _optimum(case, before).dispatch()
        least = _excess(_flow(case, before, best.unit_kw, best.unit_kvar, best.shed_kw))
        if (found - least > (0.001, 0.005)).any():
            yield f"called converged with voltage and loading {found} over, where {least} will do"


def _flow(case: Case, state: State, kw: list, kvar: list, shed_kw: list) -> AcState:
    load_kw, load_kvar = (of(case.ahead(state))[:, 0] for of in (case.loads_kw, case.loads_kvar))
    served = 1 - np.array(shed_kw) / np.maximum(load_kw, 1e-9)
    return AcNetwork(case).solve(
        load_kw * served, np.array(kw), load_kvar=load_kvar * served, unit_kvar=np.array(kvar)
    )


def _excess(flow: AcState) -> np.ndarray:
    return np.array([np.abs(flow.outside_band_pu).max(), np.nanmax([*flow.loading, 1.0]) - 1])


def _optimum(case: Case, state: State) -> Solution:
    (part,) = slices_of(as_one_subsystem(case)).values()
    network = (Ac if case.network == "ac" else Transport)(part)
    program = Program(network, "auto")
    program.begin(state)
    program.connect(Boundary(network), {})
    for _ in range(30):
        if (solution := program.solve(np.zeros((0, case.horizon)))).error < 1e-6:
            break
    return solution


def _cost(case: Case, solution: Solution) -> float:
    """Per hour, and summed over the horizon."""
    layout, x, scale = solution.layout, solution.x, scale_of(as_one_subsystem(case))
    cost = (layout.linear * x + layout.diagonal * x**2 / 2).sum()
    return float(cost * scale.power_kw * scale.price)
