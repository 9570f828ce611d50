"""The closed-loop optimum of a transport case: one central QP a step, straight into Clarabel.

    python benchmarks/clarabel_day.py CASE [OPTIMUM.csv]

Prints the mean processor seconds of a step after the first, Clarabel's version and the cost. It
reads the case with the product's reader and shares none of its modelling. The matrices are built
once, and each step updates only the vectors.
"""

import sys
import time

import clarabel
import numpy as np
from scipy import sparse

from dal_dispatch import load_case

case = load_case(sys.argv[1])
if case.flexible_loads or any(unit.soc_by for unit in case.storage):
    sys.exit("flexible loads and soc_by look beyond the horizon: there is no reference for them")
if case.thermal_loads or any(unit.wear_cost for unit in case.storage):
    sys.exit("this reference has no thermal loads and no wear_cost: use ac_reference.py")
if any(unit.limit_profiles or unit.demand_charge for unit in case.grid):
    sys.exit("this reference has no demand charges and no limits that move: use ac_reference.py")
horizon, hours, count = case.horizon, case.step_hours, case.steps + case.horizon - 1
row_of = {bus.id: row for row, bus in enumerate(case.buses)}
series, now, before = [], [], []  # the variables, and their (row, column, weight) in the equations


def profile(name):
    return case.profiles.window(name, 0, count)


def variable(bus, least, most, linear=0.0, quadratic=0.0, sign=1.0):
    """A value a step, which feeds a bus. Returns its column."""
    series.append([np.broadcast_to(x, count) for x in (least, most, linear, quadratic)])
    now.extend([(row_of[bus], len(series) - 1, sign)] if bus is not None else [])
    return len(series) - 1


load = np.array([bus.load_kw * profile(bus.profile) for bus in case.buses])
loaded = [(bus, kw) for bus, kw in zip(row_of, load, strict=True) if kw.max() > 0]
shed = [variable(bus, 0, kw.clip(0), case.shed_cost) for bus, kw in loaded]
for line in case.lines:
    now.append((row_of[line.from_bus], variable(line.to_bus, -line.max_kw, line.max_kw), -1.0))

rows, gives, takes, ramps, stores, earns = len(row_of), {}, {}, {}, {}, {}
for unit in case.units:
    costs, rating = (unit.cost_linear, unit.cost_quadratic), unit.rating_kva
    if unit.kind == "solar":
        offer = (unit.peak_kw * profile(unit.profile)).clip(0, rating)
        gives[unit] = variable(unit.bus, 0, offer, *costs)
    elif unit.kind == "generator":
        gives[unit] = variable(unit.bus, unit.min_kw, min(unit.max_kw, rating), *costs)
        if unit.ramp_kw < np.inf:
            ramps[unit] = rows, variable(None, -unit.ramp_kw, unit.ramp_kw)
            now += [(rows, gives[unit], 1.0), (rows, ramps[unit][1], -1.0)]
            before.append((rows, gives[unit], -1.0))
            rows += 1
    elif unit.kind == "grid":
        buy = profile(unit.price_profile) if unit.price_profile else costs[0] * profile(None)
        sell = buy if unit.export_price is None else unit.export_price * profile(None)
        earns[unit] = profile(unit.export_price_profile) if unit.export_price_profile else sell
        gives[unit] = variable(unit.bus, 0, min(unit.import_kw, rating), buy, costs[1])
        if unit.export_kw:
            price = -np.minimum(earns[unit], buy)
            takes[unit] = variable(unit.bus, 0, min(unit.export_kw, rating), price, costs[1], -1.0)
    else:
        most_in, most_out = min(unit.charge_kw, rating), min(unit.discharge_kw, rating)
        lossy = unit.charge_efficiency * unit.discharge_efficiency < 1
        gives[unit] = variable(unit.bus, 0 if lossy else -most_in, most_out, *costs)
        if lossy:
            takes[unit] = variable(unit.bus, 0, most_in, -costs[0], costs[1], -1.0)
            now.append((rows, takes[unit], -unit.charge_efficiency * hours))
        kwh = variable(None, unit.soc_min * unit.capacity_kwh, unit.soc_max * unit.capacity_kwh)
        now += [(rows, kwh, 1.0), (rows, gives[unit], hours / unit.discharge_efficiency)]
        before.append((rows, kwh, -unit.retention))
        stores[unit] = rows, kwh
        rows += 1


def over_horizon(entries, lag):
    row, column, weight = zip(*entries or [(0, 0, 0.0)], strict=True)
    one_step = sparse.coo_matrix((weight, (row, column)), shape=(rows, len(series)))
    return sparse.kron(one_step, sparse.eye(horizon, k=-lag))


least, most, linear, quadratic = np.array(series, dtype=float).transpose(1, 0, 2)
bounded = np.isfinite(most[:, 0])
pick = sparse.eye(len(series) * horizon, format="csr")[bounded.repeat(horizon)]
P = sparse.diags(2 * quadratic[:, :horizon].ravel(), format="csc")
A = sparse.vstack([over_horizon(now, 0) + over_horizon(before, 1), pick, -pick], format="csc")
A.eliminate_zeros()
cones = [clarabel.ZeroConeT(rows * horizon), clarabel.NonnegativeConeT(2 * pick.shape[0])]
settings = clarabel.DefaultSettings()
settings.verbose = settings.presolve_enable = False
if sys.argv[2:]:  # a reference is worth more digits than a timed run
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11

solver, last_kw, table, began_s = None, {}, [], []
stored_kwh = {unit: unit.soc_initial * unit.capacity_kwh for unit in stores}
listed = [unit for unit in case.units if unit.kind != "solar"]
for step in range(case.steps):
    began_s.append(time.process_time())
    ahead = slice(step, step + horizon)
    low, high, equal = least[:, ahead].copy(), most[:, ahead].copy(), np.zeros((rows, horizon))
    equal[: len(load)] = load[:, ahead]
    for unit, (row, change) in ramps.items():
        equal[row, 0] = last_kw.get(unit, unit.min_kw)
        high[change, 0] = unit.ramp_kw if step else unit.max_kw - unit.min_kw
    for unit, (row, kwh) in stores.items():
        equal[row, 0] = unit.retention * stored_kwh[unit]
        low[kwh, -1] = max(unit.soc_min, unit.soc_final or 0) * unit.capacity_kwh
    q = linear[:, ahead].ravel()
    b = np.concatenate([equal, high[bounded], -low[bounded]]).ravel()
    if solver is None:
        solver = clarabel.DefaultSolver(P, q, A, b, cones, settings)
    else:
        solver.update(q=q, b=b)
    solution = solver.solve()
    if "Solved" not in str(solution.status):
        sys.exit(f"step {step}: Clarabel says {solution.status}")

    x = np.array(solution.x)[::horizon]
    last_kw = {unit: x[n] - (x[takes[unit]] if unit in takes else 0) for unit, n in gives.items()}
    cost = case.shed_cost * x[shed].sum()
    for unit, kw in last_kw.items():
        price = earns[unit][step] if unit in earns and kw < 0 else linear[gives[unit], step]
        cost += price * kw + unit.cost_quadratic * kw**2
        if unit in stores:
            drawn_kw = kw / unit.discharge_efficiency if kw > 0 else kw * unit.charge_efficiency
            stored_kwh[unit] = unit.retention * stored_kwh[unit] - drawn_kw * hours
    table.append([cost * hours, x[shed].sum(), *(last_kw[unit] for unit in listed)])

step_s = (time.process_time() - began_s[1]) / (case.steps - 1) if case.steps > 1 else np.nan
print(f"{step_s:.6f}", clarabel.__version__, f"{sum(row[0] for row in table):.2f}")
if sys.argv[2:]:
    with open(sys.argv[2], "w", encoding="utf-8") as file:  # noqa: PTH123
        print("step", "cost", "shed_kw", *(unit.id for unit in listed), sep=",", file=file)
        for step, (cost, *powers) in enumerate(table):
            print(step, round(cost, 5), *(round(kw, 2) + 0.0 for kw in powers), sep=",", file=file)
