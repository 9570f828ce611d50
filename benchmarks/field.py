"""Sites in the field: what planning again within a step gains, and whether a site stays small.

python benchmarks/field.py [replanning endurance]
"""

import bisect
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import Slice, slices_of
from dal_dispatch.messages import Commands, Readings
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.settings import RosSettings
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.simulation.sites import SiteSimulator

LOAD_SPREAD, SUN_SPREAD = 0.1, 0.2  # standard deviations, as shares of the profile
SWINGS_S = (120.0, 1800.0)  # the shortest and the longest period of their movement


class MovingSite:
    """Meters of load and sun that wander about their profiles, and units that follow at once."""

    units = ()

    def __init__(self, part: Slice, first: int, seed: int) -> None:
        self.part, self._first, self.now = part, first, float
        random = np.random.default_rng(seed)
        self._waves = 2 * np.pi / np.exp(random.uniform(*np.log(SWINGS_S), (2, 8)))
        self._phases = random.uniform(0, 2 * np.pi, (2, 8))
        self._times: list[float] = []
        self._commands: list[Commands] = []

    def command(self, commands: Commands) -> None:
        self._times.append(self.now())
        self._commands.append(commands)

    def readings(self) -> Readings:
        load_kw, available_kw = self._truth(self.now())
        power_kw = _delivered_kw(self._commands[-1], available_kw) if self._commands else {}
        return Readings(
            subsystem=self.part.name, load_kw=load_kw, available_kw=available_kw, power_kw=power_kw
        )

    def boundary_error_kw(self, record: StepRecord, period_s: float) -> float:
        """The mean distance from the agreed export, from the truth and the commands alone."""
        (report,) = record.reports.values()
        agreed_kw = sum(
            report.from_end_kw[str(port.line)]
            if port.is_from_end
            else -report.to_end_kw[str(port.line)]
            for port in self.part.ports
        )
        errors = []
        for share in np.arange(0.5, 200) / 200:
            moment = (record.step - self._first + share) * period_s
            load_kw, available_kw = self._truth(moment)
            commands = self._commands[bisect.bisect(self._times, moment) - 1]
            power_kw = _delivered_kw(commands, available_kw)
            supply_kw = sum(power_kw.values()) + sum(commands.shed_kw.values())
            errors.append(abs(supply_kw - sum(load_kw.values()) - agreed_kw))
        return float(np.mean(errors))

    def _truth(self, moment: float) -> tuple[dict[str, float], dict[str, float]]:
        case = self.part.case
        row = (self._first + int(moment // (case.step_minutes * 60))) % len(case.profiles)
        load, sun = np.sin(self._waves * moment + self._phases).sum(axis=1) / 2  # variance 1
        shape = {None: 1.0} | {name: values[row] for name, values in case.profiles.columns.items()}
        return (
            {b.id: b.load_kw * shape[b.profile] * (1 + LOAD_SPREAD * load) for b in case.buses},
            {u.id: u.peak_kw * shape[u.profile] * max(1 + SUN_SPREAD * sun, 0) for u in case.solar},
        )


def _delivered_kw(commands: Commands, available_kw: dict[str, float]) -> dict[str, float]:
    return {
        unit: min(np.inf if unit in commands.released else kw, available_kw.get(unit, np.inf))
        for unit, kw in commands.setpoint_kw.items()
    }


def boundary_error(case: Case, first: int, steps: int, **options: float) -> tuple[float, ...]:
    """Means over the steps of the error of all sites, true and as booked, and of their plans."""
    parts = slices_of(case).values()
    rigs = {part.name: MovingSite(part, first, seed) for seed, part in enumerate(parts)}
    settings = RosSettings(clock="wall", steps=steps, **options)
    simulator = SiteSimulator(case, settings, (), rigs, first=first)
    for rig in rigs.values():
        rig.now = lambda: simulator.now
    rows = [
        (
            rigs[name].boundary_error_kw(record, simulator.period_s),
            record.uncovered_kw,
            record.replans,
        )
        for name, record in simulator
    ]
    return tuple(np.sum(rows, axis=0) / (steps, steps, steps * len(rigs)))


def replanning() -> None:
    print("| `replan_s` | Plans a step | Boundary error, kW | Ratio | As booked, kW |")
    print("|---|---|---|---|---|")
    case, without_kw = load_case("pge69"), None
    for replan_s in (0, 120, 30, 10):
        true_kw, booked_kw, plans = boundary_error(case, 44, 4, replan_s=replan_s)
        without_kw = without_kw or true_kw
        cells = f"{plans:.0f} | {true_kw:.1f} | {true_kw / without_kw:.2f} | {booked_kw:.1f}"
        print(f"| {replan_s} | {cells} |", flush=True)


def endurance(steps: int = 10_000) -> None:
    print("| Steps | Memory, as a ratio | Open files | Largest folder so far, MB |")
    print("|---|---|---|---|")
    case = random_case(1, 2, buses=1, horizon=3, linear=0.0, extras=False)
    settings = RosSettings(clock="wall", speed=3600, steps=steps, max_record_mb=1.0)
    simulator, first_pages, largest = SiteSimulator(case, settings, first=24), None, 0
    with (
        tempfile.TemporaryDirectory() as folder,
        Recorder.open(Path(folder), simulator.parts["s0"], simulator.settings) as recorder,
    ):
        for count, record in enumerate((r for name, r in simulator if name == "s0"), 1):
            recorder.add(record, simulator.sites["s0"].snapshot())
            largest = max(largest, sum(p.stat().st_size for p in Path(folder).glob("*.*")))
            if count in (steps // 10, steps // 2, steps):
                pages = int(Path("/proc/self/statm").read_text().split()[1])
                first_pages, files = first_pages or pages, len([*Path("/proc/self/fd").iterdir()])
                cells = f"{pages / first_pages:.3f} | {files} | {largest / 1e6:.2f}"
                print(f"| {count:,} | {cells} |", flush=True)


if __name__ == "__main__":
    for table in (replanning, endurance):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
