"""The day of pge69 with PyPSA's rolling horizon and HiGHS. Prints its version and the cost."""

import pypsa
from measure import rescaled

from dal_dispatch import load_case

# In MW, as PyPSA's users work. In kW, HiGHS does not finish some windows.
case = rescaled(load_case("pge69"), power=1e-3, cost=1e3)
count = case.steps + case.horizon - 1
network = pypsa.Network(snapshots=range(count))
network.snapshot_weightings *= case.step_hours

for bus in case.buses:
    network.add("Bus", bus.id)
    if bus.load_kw:
        load_kw = bus.load_kw * case.profiles.window(bus.profile, 0, count)
        network.add("Load", f"load {bus.id}", bus=bus.id, p_set=load_kw)
        network.add(
            "Generator",
            f"shed {bus.id}",
            bus=bus.id,
            p_nom=1,
            p_max_pu=load_kw,
            marginal_cost=case.shed_cost,
        )
for number, line in enumerate(case.lines):
    network.add(
        "Link",
        f"line {number}",
        bus0=line.from_bus,
        bus1=line.to_bus,
        p_nom=line.max_kw,
        p_min_pu=-1,
    )
for unit, max_kw in [(g, g.max_kw) for g in case.generators] + [
    (g, g.import_kw) for g in case.grid
]:
    costs = {"marginal_cost": unit.cost_linear, "marginal_cost_quadratic": unit.cost_quadratic}
    network.add("Generator", unit.id, bus=unit.bus, p_nom=max_kw, **costs)
for unit in case.solar:
    sun = case.profiles.window(unit.profile, 0, count)
    network.add("Generator", unit.id, bus=unit.bus, p_nom=unit.peak_kw, p_max_pu=sun)
for unit in case.storage:
    network.add("Bus", unit.id)
    limits = {"e_min_pu": unit.soc_min, "e_max_pu": unit.soc_max, "e_nom": unit.capacity_kwh}
    network.add(
        "Store", unit.id, bus=unit.id, e_initial=unit.soc_initial * unit.capacity_kwh, **limits
    )
    ratings = {"p_nom": unit.discharge_kw, "p_min_pu": -unit.charge_kw / unit.discharge_kw}
    network.add(
        "Link",
        unit.id,
        bus0=unit.id,
        bus1=unit.bus,
        marginal_cost_quadratic=unit.cost_quadratic,
        **ratings,
    )

network.optimize.optimize_with_rolling_horizon(
    horizon=case.horizon,
    overlap=case.horizon - 1,
    solver_name="highs",
    solver_options={"time_limit": 10},
)

cost = 0.0
for units, power_kw in (
    (network.generators, network.generators_t.p),
    (network.links, network.links_t.p0),
):
    day = power_kw.iloc[: case.steps]
    cost += (day * units.marginal_cost + day**2 * units.marginal_cost_quadratic).sum().sum()
print(pypsa.__version__, f"{cost * case.step_hours:.2f}")
