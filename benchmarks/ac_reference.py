"""The closed-loop AC optimum of a case, on the polar equations with IPOPT.

    python benchmarks/ac_reference.py CASE [--steps N] [--csv FILE]

It reads the case with the product's reader and shares none of its modelling. The problem is not
convex, so the optimum is a local one. Where no dispatch holds the voltage band, the step leaves
it by as little as possible, and says by how much. A case under `transport` gets lines without
losses in place of the polar equations.
"""

import argparse
import csv
import time
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from dal_dispatch import Case, load_case

SWITCH_PU = 1e-6  # the reactance that stands in for no impedance
OUTSIDE_COST = 1e3  # of 1 p.u. outside the band, against shedding 1 p.u. of load
FINAL_SOC_COST = 0.8  # of a kWh that soc_final lacks, against shedding one
COMFORT_COST = 0.9  # of a kWh that a thermal load lacks, against shedding one


@dataclass(frozen=True)
class Step:
    cost: float
    shed_kw: float
    power_kw: dict[str, float]
    power_kvar: dict[str, float]
    voltage_pu: dict[str, float]
    outside_band_pu: float  # at the worst bus
    kept: dict[str, float]  # after the step: each thermal load's temperature, each grid's peak
    cpu_s: float  # the processor time of this step, without building the problem


def solve_day(case: Case, steps: int | None = None) -> list[Step]:
    """Plan each step over the horizon, apply the plan's first step, and go on."""
    problem = Problem(case)
    soc, last_kw = {unit.id: unit.soc_initial for unit in case.storage}, {}
    kept = {unit.id: unit.initial_c for unit in case.thermal_loads}
    kept |= {unit.id: unit.initial_peak_kw for unit in case.grid}  # all in one billing period
    day = []
    for step in range(steps or case.steps):
        day.append(problem.solve(step, soc, last_kw, kept))
        last_kw, kept = day[-1].power_kw, day[-1].kept
        for unit in case.storage:
            kw = last_kw[unit.id]
            drawn_kw = kw / unit.discharge_efficiency if kw > 0 else kw * unit.charge_efficiency
            soc[unit.id] *= unit.retention
            soc[unit.id] -= drawn_kw * case.step_hours / unit.capacity_kwh
    return day


class Problem:
    """One horizon as a nonlinear program in per unit. Each variable has a column a step."""

    def __init__(self, case: Case) -> None:
        if case.flexible_loads or any(unit.soc_by for unit in case.storage):
            raise ValueError("flexible loads and soc_by look beyond the horizon: no reference")
        self.case = case
        self.units = (*case.grid, *case.generators, *case.storage, *case.solar, *case.thermal_loads)
        self.base_kva = sum(np.hypot(bus.load_kw, bus.load_kvar) for bus in case.buses) or 1e3
        self.place = {bus.id: number for number, bus in enumerate(case.buses)}
        self.rows = []  # (expression, least, most)
        buses, units, horizon = len(case.buses), len(self.units), case.horizon
        # A unit's power is what it gives less what it takes.
        sizes = dict.fromkeys(("v", "angle", "shed", "outside"), buses)
        sizes |= dict.fromkeys(("give", "take", "q", "energy", "lack"), units)
        sizes["flow"] = len(case.lines) if case.network == "transport" else 0
        self.x = x = {name: ca.SX.sym(name, rows, horizon) for name, rows in sizes.items()}
        sizes = {"load_p": buses, "load_q": buses, "buy": units, "sell": units, "energy": units}
        sizes |= dict.fromkeys(("cop", "need", "lack_cost"), units)
        self.given = given = {name: ca.SX.sym(name, n, horizon) for name, n in sizes.items()}

        power, at_bus = x["give"] - x["take"], self._incidence(unit.bus for unit in self.units)
        if case.network == "transport":
            drawn_p = self._line_ends() @ x["flow"]
        else:
            drawn_p, drawn_q = self._network(x["v"], x["angle"])
            self._require(at_bus @ x["q"] - given["load_q"] * (1 - x["shed"]) - drawn_q, 0, 0)
        self._require(at_bus @ power - given["load_p"] * (1 - x["shed"]) - drawn_p, 0, 0)
        for number, bus in enumerate(case.buses):
            least, most = self._band(bus)
            self._require(x["v"][number, :] + x["outside"][number, :], least, np.inf)
            self._require(x["v"][number, :] - x["outside"][number, :], -np.inf, most)

        cost = ca.dot(given["buy"], x["give"]) - ca.dot(given["sell"], x["take"])
        cost += case.shed_cost * ca.dot(given["load_p"], x["shed"])
        cost += case.shed_cost * OUTSIDE_COST * ca.sum1(ca.vec(x["outside"]))
        for number, unit in enumerate(self.units):
            cost += self._unit(unit, *(x[name][number, :] for name in list(x)[4:9]), number)

        self.solver = ca.nlpsol(
            "dispatch",
            "ipopt",
            {
                "x": ca.veccat(*x.values()),
                "p": ca.veccat(*given.values()),
                "f": 100 * cost / case.shed_cost,
                "g": ca.veccat(*(row for row, _, _ in self.rows)),
            },
            {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}},
        )

    def _require(self, expression, least, most) -> None:
        self.rows.append((expression, least, most))

    def _incidence(self, buses) -> ca.DM:
        rows = [self.place[bus] for bus in buses]
        ones = (np.ones(len(rows)), (rows, range(len(rows))))
        return ca.DM(sparse.csc_matrix(ones, shape=(len(self.place), len(rows))))

    def _line_ends(self) -> ca.DM:
        lines = self.case.lines
        return self._incidence(s.from_bus for s in lines) - self._incidence(s.to_bus for s in lines)

    def _band(self, bus) -> tuple[float, float]:
        case = self.case
        if any(grid.bus == bus.id for grid in case.grid):  # no dispatch moves a held voltage
            return 0.0, 2.0
        return (
            case.voltage_min_pu if bus.voltage_min_pu is None else bus.voltage_min_pu,
            case.voltage_max_pu if bus.voltage_max_pu is None else bus.voltage_max_pu,
        )

    def _network(self, v, angle):
        """The active and reactive power that lines and shunts draw from each bus."""
        case, base = self.case, self.base_kva
        base_ohm = case.base_kv**2 * 1e3 / base
        p = ca.diag([bus.shunt_kw / base for bus in case.buses]) @ v**2
        q = ca.diag([bus.shunt_kvar / base for bus in case.buses]) @ v**2
        for line in case.lines:
            z = complex(line.r_ohm, line.x_ohm) / base_ohm
            y = 1 / (z if abs(z) >= SWITCH_PU else 1j * SWITCH_PU)
            own_b = y.imag + line.b_microsiemens * 1e-6 * base_ohm / 2
            f, t = self.place[line.from_bus], self.place[line.to_bus]
            v_from, v_to = v[f, :] / line.ratio, v[t, :]
            lead = angle[f, :] - angle[t, :] - np.radians(line.shift_deg)
            for bus, own, delta in ((f, v_from, lead), (t, v_to, -lead)):
                cos, sin = v_from * v_to * ca.cos(delta), v_from * v_to * ca.sin(delta)
                end_p = y.real * own**2 - y.real * cos - y.imag * sin
                end_q = -own_b * own**2 - y.real * sin + y.imag * cos
                p[bus, :] += end_p
                q[bus, :] += end_q
                if line.max_kw < np.inf:
                    self._require(end_p, -line.max_kw / base, line.max_kw / base)
                if line.max_kva < np.inf:
                    self._within(end_p, end_q, line.max_kva)
        return p, q

    def _within(self, p, q, kva: float) -> None:
        self._require((p**2 + q**2) / max(kva / self.base_kva, 1e-4) ** 2, -np.inf, float(kva > 0))

    def _unit(self, unit, give, take, q, energy, lack, number):
        """Add a unit's constraints, and return what it costs beyond its prices."""
        base, power = self.base_kva, give - take
        cost = unit.cost_quadratic * base * (ca.sumsqr(give) + ca.sumsqr(take))
        if unit.rating_kva < np.inf:
            self._within(power, q, unit.rating_kva)
        if unit.kind == "generator" and unit.ramp_kw < np.inf and self.case.horizon > 1:
            self._require(power[1:] - power[:-1], -unit.ramp_kw / base, unit.ramp_kw / base)
        if unit.kind == "storage":  # its energy is in per unit for one step
            before = ca.horzcat(self.given["energy"][number, 0], energy)[:-1]
            drawn = give / unit.discharge_efficiency - take * unit.charge_efficiency
            cost += unit.wear_cost * ca.sum2(give)
            self._require(energy - unit.retention * before + drawn, 0, 0)
            if unit.soc_final is not None:
                self._require(energy[-1] + lack[-1], unit.soc_final * self._full(unit), np.inf)
                cost += FINAL_SOC_COST * self.case.shed_cost * unit.discharge_efficiency * lack[-1]
        if unit.kind == "grid" and unit.demand_charge:  # its first energy is the peak
            self._require(energy[0] - power, 0, np.inf)
            cost += unit.demand_charge / self.case.step_hours * energy[0]
        if unit.kind == "thermal_load":  # its energy is its temperature
            given, (kept, kelvin_per_kw) = self.given, self._cooling(unit)
            before = ca.horzcat(given["energy"][number, 0], energy)[:-1]
            heat_kw = base * (given["cop"][number, :] * take + lack) - given["need"][number, :]
            self._require(energy - kept * before - kelvin_per_kw * heat_kw, 0, 0)
            cost += ca.dot(given["lack_cost"][number, :], lack)
        return cost

    def _cooling(self, unit) -> tuple[float, float]:
        """What is left of a store's temperature after a step, and what a kW of heat adds to it."""
        hours, loss = self.case.step_hours, unit.loss_kw_per_kelvin
        kept = np.exp(-loss * hours / unit.kwh_per_kelvin)
        return kept, (1 - kept) / loss if loss else hours / unit.kwh_per_kelvin

    def _full(self, battery) -> float:
        return battery.capacity_kwh / self.case.step_hours / self.base_kva

    def solve(
        self, step: int, soc: dict[str, float], last_kw: dict[str, float], kept: dict[str, float]
    ) -> Step:
        """The first step of the best plan from a state. Raises RuntimeError if IPOPT finds none."""
        case, base, began_s = self.case, self.base_kva, time.process_time()
        given, least, most, start = (
            {name: np.zeros(symbol.shape) for name, symbol in symbols.items()}
            for symbols in (self.given, self.x, self.x, self.x)
        )

        def profile(name):
            return case.profiles.window(name, step, case.horizon)

        for number, bus in enumerate(case.buses):
            given["load_p"][number] = bus.load_kw * profile(bus.profile) / base
            given["load_q"][number] = (
                bus.load_kvar * profile(bus.kvar_profile or bus.profile) / base
            )
        most["shed"][given["load_p"] > 0] = 1
        least["v"][:], start["v"][:], most["v"][:] = 0.3, 1.0, 2.0
        least["angle"][:], most["angle"][:] = -np.inf, np.inf
        slacks = [self.place[grid.bus] for grid in case.grid]
        start["angle"][:] = self._idle_angles(slacks)
        least["angle"][slacks] = most["angle"][slacks] = 0
        if case.network == "transport":
            least["v"][:] = most["v"][:] = 1.0
            least["angle"][:] = most["angle"][:] = 0.0
            most["flow"][:] = np.reshape([line.max_kw / base for line in case.lines], (-1, 1))
            least["flow"][:] = -most["flow"]

        earned = {}
        for n, unit in enumerate(self.units):
            given["buy"][n] = given["sell"][n] = unit.cost_linear
            least["q"][n], most["q"][n] = unit.min_kvar / base, unit.max_kvar / base
            if case.network == "transport":
                least["q"][n] = most["q"][n] = 0.0
            if unit.kind == "grid":
                least["v"][self.place[unit.bus]] = most["v"][self.place[unit.bus]] = unit.voltage_pu
                most["give"][n] = unit.import_kw * profile(unit.import_limit_profile) / base
                most["take"][n] = unit.export_kw * profile(unit.export_limit_profile) / base
                if unit.demand_charge:
                    least["energy"][n, 0] = max(kept[unit.id], unit.expected_peak_kw) / base
                    most["energy"][n, 0] = np.inf
                buy = profile(unit.price_profile) if unit.price_profile else given["buy"][n]
                sell = buy if unit.export_price is None else unit.export_price * profile(None)
                sell = profile(unit.export_price_profile) if unit.export_price_profile else sell
                given["buy"][n], given["sell"][n], earned[n] = buy, np.minimum(sell, buy), sell[0]
            elif unit.kind == "generator":
                least["give"][n], most["give"][n] = unit.min_kw / base, unit.max_kw / base
                if unit.id in last_kw:
                    reach = last_kw[unit.id] + np.array([-unit.ramp_kw, unit.ramp_kw])
                    reach = reach.clip(unit.min_kw, unit.max_kw) / base
                    least["give"][n, 0], most["give"][n, 0] = reach
            elif unit.kind == "solar":
                most["give"][n] = unit.peak_kw * profile(unit.profile) / base
            elif unit.kind == "thermal_load":
                cop = profile(unit.cop_profile) if unit.cop_profile else unit.cop * profile(None)
                ambient_c = (
                    profile(unit.ambient_profile) if unit.ambient_profile else unit.ambient_c
                )
                demand_kw = unit.demand_kw * profile(unit.demand_profile)
                given["cop"][n], given["energy"][n] = cop, kept[unit.id]
                given["need"][n] = demand_kw - unit.loss_kw_per_kelvin * ambient_c
                given["lack_cost"][n] = COMFORT_COST * case.shed_cost / cop.max()
                least["energy"][n], most["energy"][n] = unit.min_c, unit.max_c
                most["take"][n], most["lack"][n] = unit.max_kw / base, np.inf
            else:
                full = self._full(unit)
                given["energy"][n] = soc[unit.id] * full
                idle = soc[unit.id] * unit.retention ** np.arange(1, case.horizon + 1)
                least["energy"][n] = np.minimum(unit.soc_min, idle) * full
                most["energy"][n] = np.maximum(unit.soc_max, idle) * full
                most["give"][n], most["take"][n] = unit.discharge_kw / base, unit.charge_kw / base
                room = (most["energy"][n, 0] - idle[0] * full) / unit.charge_efficiency
                most["take"][n, 0] = min(most["take"][n, 0], room)  # no burning in this step
                most["lack"][n, -1] = 0 if unit.soc_final is None else np.inf

        plan = self._run(given, least, most, start)
        kw = ((plan["give"] - plan["take"]) * base).tolist()
        shed_kw = float(plan["shed"].clip(0, 1) @ given["load_p"][:, 0]) * base
        after = {}
        for n, unit in enumerate(self.units):
            if unit.kind == "thermal_load":  # the demand goes unmet first, and then the store cools
                lacking_kw = max(float(plan["lack"][n]), 0.0) * base
                decay, kelvin_per_kw = self._cooling(unit)
                lacked_before_kw = decay * max(unit.min_c - kept[unit.id], 0.0) / kelvin_per_kw
                new_kw = max(lacking_kw - lacked_before_kw, 0.0)
                unmet_kw = min(new_kw, unit.demand_kw * profile(unit.demand_profile)[0])
                after[unit.id] = float(plan["energy"][n]) - kelvin_per_kw * (lacking_kw - unmet_kw)
                shed_kw += new_kw / given["cop"][n, 0]
        cost = case.shed_cost * shed_kw
        for n, unit in enumerate(self.units):
            price = earned[n] if n in earned and kw[n] < 0 else given["buy"][n, 0]
            cost += price * kw[n] + unit.cost_quadratic * kw[n] ** 2
            if unit.kind == "storage":
                cost += unit.wear_cost * max(kw[n], 0)
            if unit.kind == "grid":
                after[unit.id] = max(kept[unit.id], kw[n])
                cost += unit.demand_charge * (after[unit.id] - kept[unit.id]) / case.step_hours
        ids = [unit.id for unit in self.units]
        return Step(
            cost=float(cost) * case.step_hours,
            shed_kw=shed_kw,
            power_kw=dict(zip(ids, kw, strict=True)),
            power_kvar=dict(zip(ids, (plan["q"] * base).tolist(), strict=True)),
            voltage_pu=dict(zip(self.place, plan["v"].tolist(), strict=True)),
            outside_band_pu=float(plan["outside"].max()),
            kept=after,
            cpu_s=time.process_time() - began_s,
        )

    def _idle_angles(self, slacks: list[int]):
        """The angles that phase shifts alone would give, with 0 at every slack."""
        lines = self.case.lines
        ends = self._line_ends()
        free = sparse.diags(np.isin(range(len(self.place)), slacks, invert=True).astype(float))
        shifts = np.radians([line.shift_deg for line in lines])
        return lsqr(ends.sparse().T @ free, shifts, atol=0, btol=0)[0][:, None]

    def _run(self, given, least, most, start):
        """The first column of each variable: within the band, or else as near to it as can be."""

        def flat(arrays):
            return np.concatenate([array.ravel(order="F") for array in arrays.values()])

        counts = [row.numel() for row, _, _ in self.rows]
        lbg, ubg = (np.repeat([row[side] for row in self.rows], counts) for side in (1, 2))
        for most["outside"][:] in (0.0, np.inf):
            found = self.solver(
                x0=flat(start), p=flat(given), lbx=flat(least), ubx=flat(most), lbg=lbg, ubg=ubg
            )
            if self.solver.stats()["success"]:
                parts = np.split(found["x"].full(), np.cumsum([a.size for a in start.values()]))
                return {k: x[: len(start[k]), 0] for k, x in zip(start, parts, strict=False)}
        raise RuntimeError(f"{self.case.name}: IPOPT says {self.solver.stats()['return_status']}")


def write_csv(day: list[Step], path: Path) -> None:
    """In the layout of a shipped AC case's optimum.csv."""
    ids = list(day[0].power_kw)
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["step", "cost", "shed_kw", *(i + k for i in ids for k in ("_kw", "_kvar"))])
        for number, step in enumerate(day):
            powers = [step.shed_kw, *(p[i] for i in ids for p in (step.power_kw, step.power_kvar))]
            table.writerow([number, round(step.cost, 5), *(round(kw, 2) + 0.0 for kw in powers)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--csv", type=Path, help="write each step's cost and set points here")
    arguments = parser.parse_args()
    day = solve_day(load_case(arguments.case), arguments.steps)
    if arguments.csv:
        write_csv(day, arguments.csv)
    print(f"cost {sum(step.cost for step in day):.2f}")
    if (outside_pu := max(step.outside_band_pu for step in day)) > 1e-6:
        print(f"no dispatch holds the band: the worst bus is {outside_pu:.4f} p.u. outside it")
