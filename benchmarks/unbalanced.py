"""The benchmarks of unbalanced dispatch.

The table of studies needs OpenDSS feeders, which are not part of the project. The variable STUDIES
names a folder with one subfolder for each. That holds a `study.dss` with load shapes, PVSystems and
Storage, and a `study.yaml` with the keys `subsystems`, `horizon`, `voltage_min_pu`,
`voltage_max_pu`, `storage_cost_quadratic`, the hourly `price`, and the reference's `total_cost`.
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml
from measure import heading, row

from dal_dispatch import Case, simulate
from dal_dispatch.case.elements import Bus, Line
from dal_dispatch.configure import fit
from dal_dispatch.importers.network import Notes
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar

sys.path.append(str(Path(__file__).parents[1] / "examples" / "opendss"))


def studies() -> None:
    if "STUDIES" not in os.environ:
        print(f"Set STUDIES to run this table.\n\n{__doc__}")
        return
    heading(
        *("Study", "Subsystems", "Rounds, mean / worst", "Missed", "Cost in OpenDSS", "Off"),
        *("Outside the band, p.u.", "Seconds"),
    )
    for folder in sorted(Path(os.environ["STUDIES"]).iterdir()):
        for seed in (None, 1, 2):
            row(study(folder, seed))


def study(folder: Path, seed: int | None) -> list[object]:
    """One row. With a seed, the study is drawn anew, and its reference is `central`."""
    keys, path = yaml.safe_load((folder / "study.yaml").read_text()), folder / "study.dss"
    with tempfile.TemporaryDirectory() as scratch:
        if seed is not None:
            path, keys = _redrawn(path, keys, random.Random(seed), Path(scratch))
        case = _imported(path, keys)
        began = time.process_time()
        result = simulate(case, link_up=0.9, reference=False)
        seconds, totals = time.process_time() - began, result.summary
        cost, outside_pu = _judged(path, case, result)
        reference = keys["total_cost"]
        if seed is not None:
            reference, _ = _judged(path, case, simulate(case, algorithm="central"))
    return [
        folder.name if seed is None else f"the same, draw {seed}",
        len(case.subsystems),
        f"{totals['mean_iterations']:.1f} / {totals['max_iterations']}",
        totals["unconverged_steps"],
        f"{cost:.2f}",
        f"{(cost - reference) / abs(reference):+.3%}",
        f"{outside_pu:.0e}",
        f"{seconds:.0f}",
    ]


def _imported(path: Path, keys: dict) -> Case:
    from dal_dispatch.importers.opendss.reader import read_opendss

    case, _ = read_opendss(path, keys["subsystems"], Notes())
    wear = keys["storage_cost_quadratic"]
    return replace(
        case,
        horizon=keys["horizon"],
        voltage_min_pu=keys["voltage_min_pu"],
        voltage_max_pu=keys["voltage_max_pu"],
        buses=tuple(replace(x, voltage_min_pu=None, voltage_max_pu=None) for x in case.buses),
        storage=tuple(replace(unit, cost_quadratic=wear) for unit in case.storage),
        grid=tuple(replace(x, cost_linear=0.0, price_profile="price") for x in case.grid),
        profiles=Profiles(columns={**case.profiles.columns, "price": np.array(keys["price"])}),
    )


def _redrawn(path: Path, keys: dict, rng: random.Random, scratch: Path) -> tuple[Path, dict]:
    """The same feeder with its units at other loads, and with other prices and subsystems."""
    case, lines = _imported(path, keys), [f'Redirect "{path.resolve()}"']
    kv = {bus.id: case.bus_kv(bus) / 3**0.5 for bus in case.buses}
    places = [(load.bus, load.phase) for load in case.loads if load.phase in ("a", "b", "c")]
    for kind, units in (("PVSystem", case.solar), ("Storage", case.storage)):
        for unit in units:
            bus, phase = rng.choice(places)
            node = "abc".index(phase) + 1
            lines.append(f"Edit {kind}.{unit.id} bus1={bus}.{node} phases=1 kV={kv[bus]:.4g}")
    (scratch / "study.dss").write_text("\n".join(lines))
    drawn = {
        "price": [price * rng.uniform(0.7, 1.3) for price in keys["price"]],
        "subsystems": keys["subsystems"] + rng.choice([-1, 0, 1]),
    }
    return scratch / "study.dss", keys | drawn


def _judged(path: Path, case: Case, result) -> tuple[float, float]:
    """What OpenDSS books for a run's set points, and how far any phase leaves its band."""
    from feeder import Feeder

    feeder, cost, outside_pu = Feeder(path, case), 0.0, 0.0
    if result.summary["shed_kwh"]:
        print(f"{case.name} sheds {result.summary['shed_kwh']:.1f} kWh, which is served here.")
    for step in range(case.steps):
        kw = {unit: values[step] for unit, values in result.setpoint_kw.items()}
        kvar = {unit: values[step] for unit, values in result.setpoint_kvar.items()}
        feeder.apply(step, kw, kvar, {})
        cost -= case.profiles.columns["price"][step] * feeder.dss.Circuit.TotalPower()[0]
        cost += sum(unit.cost_quadratic * kw[unit.id] ** 2 for unit in case.storage)
        pu = np.array(feeder.dss.Circuit.AllBusMagPu())
        outside_pu = max(outside_pu, pu.max() - case.voltage_max_pu, case.voltage_min_pu - pu.min())
    return cost * case.step_hours, outside_pu


def street(buses: int, loads: int) -> Case:
    """600 m of cable in four subsystems, with 60 kW of load, and sun at every fourth home."""
    names = [f"n{number}" for number in range(buses)]
    homes = {names[(k + 1) * buses // loads - 1]: "abc"[k % 3] for k in range(loads)}
    ohm = {"r_ohm": 0.12, "x_ohm": 0.05, "r0_ohm": 0.48, "x0_ohm": 0.2}
    roof = {"peak_kw": 600 / loads, "min_kvar": -100 / loads, "max_kvar": 100 / loads}
    quarter = buses // 4
    return Case(
        name="street",
        network="ac",
        base_kv=0.4,
        step_minutes=60,
        horizon=4,
        steps=7,
        subsystems={f"s{k}": tuple(names[k * quarter : (k + 1) * quarter]) for k in range(4)},
        buses=tuple(
            Bus(id=name, load_kw=60 / loads * (name in homes), phase=homes.get(name))
            for name in names
        ),
        lines=tuple(
            Line(from_bus=one, to_bus=other, **{key: x / buses for key, x in ohm.items()})
            for one, other in pairwise(names)
        ),
        grid=(Grid(id="mains", bus="n0", import_kw=500, export_kw=500, cost_linear=0.1),),
        solar=tuple(
            Solar(id=f"roof {bus}", bus=bus, phase=homes[bus], profile="sun", **roof)
            for bus in [*homes][::4]
        ),
        profiles=Profiles(columns={"sun": np.sin(np.linspace(0.5, 2.6, 10))}),
    )


def size() -> None:
    heading("Buses", "Loads", "Units", "Rounds a step", "Seconds a step", "ms a round")
    for buses, loads in ((48, 48), (480, 48), (2400, 48), (480, 192), (480, 480)):
        case = street(buses, loads)
        steps = iter(Simulator(*fit(case, Settings(link_up=0.9))))
        next(steps)
        began = time.process_time()
        rounds = [max(report.rounds for report in step.reports.values()) for step in steps]
        seconds = time.process_time() - began
        each = f"{seconds / len(rounds):.2f}", f"{1000 * seconds / sum(rounds):.0f}"
        row([buses, loads, len(case.units), f"{np.mean(rounds):.1f}", *each])


def against_distopf() -> None:
    subprocess.run([sys.executable, Path(__file__).with_name("distopf_period.py")], check=True)
