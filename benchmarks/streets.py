"""Streets that are not what their controllers believe, and what truly happens on them."""

import math
import random
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dal_dispatch.case.model import Bus, Case, Line
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.writer import write_case
from dal_dispatch.configure import fit
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.settings import Failure, RosSettings, Settings
from dal_dispatch.simulation.feeder import Moment
from dal_dispatch.simulation.field import FieldSimulator
from dal_dispatch.simulation.simulator import Simulator

MOST_LOADING, MOST_OUTSIDE_PU, LEAST_EXCHANGE = 1.02, 0.003, 0.75
SETTLED_AFTER = 3  # steps


class Trial(NamedTuple):
    """`case` is what the controllers believe, and `true` what the plant follows."""

    case: Case
    true: Case
    failures: tuple[Failure, ...] = ()

    @property
    def event(self) -> tuple[int, float]:
        """The step and the second in which the last thing goes wrong."""
        return max(((item.step, item.after_s) for item in self.failures), default=(0, 0.0))


class Outcome(NamedTuple):
    """The true street. The first three are its worst from the third step after the event on."""

    loading: float
    outside_pu: float
    exchange_kw: float
    recovery_s: float  # from the event to the last moment outside the limits
    moments: list[Moment]
    records: list[StepRecord]


def failing(kind: str, units, step: int = 1, after_s: float = 0.0, **more) -> tuple[Failure, ...]:
    return tuple(Failure(kind=kind, of=u.id, step=step, after_s=after_s, **more) for u in units)


def weaker(case: Case, impedance: float, source_pu: float) -> Case:
    """With every impedance multiplied, and the source's voltage raised."""
    return replace(
        case,
        lines=tuple(
            replace(x, r_ohm=impedance * x.r_ohm, x_ohm=impedance * x.x_ohm) for x in case.lines
        ),
        grid=tuple(replace(unit, voltage_pu=unit.voltage_pu + source_pu) for unit in case.grid),
    )


def with_unmetered(case: Case, load_kw: float) -> Case:
    """With load right behind the transformer."""
    buses = tuple(replace(bus, load_kw=load_kw) if bus.id == "lv" else bus for bus in case.buses)
    return replace(case, buses=buses)


def random_street(seed: int, *, is_noon: bool) -> Case:
    """Three to seven homes on a branching cable, in two to four sites."""
    rng, like = random.Random(f"street {seed}"), load_case("street_noon")
    homes = [f"h{number}" for number in range(rng.randint(3, 7))]
    loads_kw = [rng.uniform(1, 4) if is_noon else rng.uniform(5, 9) for _ in homes]
    cars_kw = [rng.choice([3.7, 7.4, 11.0]) for _ in homes]
    rating_kva = round(len(homes) * rng.uniform(8, 14))
    if not is_noon:  # the homes fit with room for unmetered load, but the cars do not
        rating_kva = round(1.3 * sum(loads_kw) + rng.uniform(0, 0.2) * sum(cars_kw))
    ohm = 1.6 / rating_kva
    lines = [Line(from_bus="mv", to_bus="lv", r_ohm=ohm, x_ohm=3 * ohm, max_kva=rating_kva)]
    cuts = rng.sample(range(1, len(homes)), rng.randint(1, min(3, len(homes) - 1)))
    owner = {"mv": "site 0", "lv": "site 0"}
    for number, home in enumerate(homes):
        parent = rng.choice(["lv", *homes[:number]][-2:]) if number else "lv"
        r_ohm = rng.uniform(0.3, 1.2) * (6.0 if is_noon else 0.6) / len(homes) ** 2
        ends = [parent, home] if rng.random() < 0.8 else [home, parent]
        lines.append(Line(from_bus=ends[0], to_bus=ends[1], r_ohm=r_ohm, x_ohm=r_ohm / 3))
        owner[home] = f"site {number}" if number in cuts else owner[parent]
    pv, battery, car = like.solar[0], like.storage[0], like.flexible_loads[0]
    if not is_noon:
        battery = load_case("street_evening").storage[0]
    return replace(
        like,
        name=f"street {seed}",
        horizon=rng.choice([2, 4]),
        subsystems={n: tuple(b for b in owner if owner[b] == n) for n in sorted({*owner.values()})},
        buses=(
            Bus(id="mv"),
            Bus(id="lv"),
            *(
                Bus(id=home, load_kw=kw, load_kvar=kw / 5, profile="load")
                for home, kw in zip(homes, loads_kw, strict=True)
            ),
        ),
        lines=tuple(lines),
        grid=(replace(like.grid[0], import_kw=200, export_kw=200),),
        solar=tuple(
            replace(pv, id=f"pv {home}", bus=home, peak_kw=rng.uniform(14, 25))
            for home in (homes if is_noon else ())
        ),
        storage=tuple(
            replace(battery, id=f"battery {home}", bus=home) for home in homes if rng.random() < 0.5
        ),
        flexible_loads=tuple(
            replace(car, id=f"car {home}", bus=home, max_kw=kw, energy_kwh=23.5 * kw)
            for home, kw in zip(homes, cars_kw, strict=True)
        ),
    )


@contextmanager
def _on_disk(case: Case) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        write_case(case, Path(scratch))
        yield Path(scratch)


def play(trial: Trial, *, in_field: bool, steps: int | None = None, **values) -> Outcome:
    """Run a trial up to the third step after its event, with sites or with a central plant."""
    (step, after_s), values = trial.event, {"failures": trial.failures, **values}
    values["steps"] = steps or step + SETTLED_AFTER + 1
    period_s = trial.case.step_minutes * 60 / values.get("speed", 1.0)
    with _on_disk(trial.true) as path:
        if in_field:
            settings = RosSettings(clock="wall", plant_case=path, **values)
            simulator = FieldSimulator(*fit(trial.case, settings, has_sites=True))
            records, moments = list(simulator), simulator.feeder.moments
        else:
            records = list(Simulator(*fit(trial.case, Settings(plant_case=path, **values))))
            moments = [_moment(record, period_s) for record in records]
    ends_s = [moment.time_s for moment in moments[1:]] + [values["steps"] * period_s]
    lasting = list(zip(moments, ends_s, strict=True))
    settled = [moment for moment, end_s in lasting if end_s > (step + SETTLED_AFTER) * period_s]
    broken_until_s = max((end_s for moment, end_s in lasting if is_broken(moment)), default=0.0)
    exchanges_kw = [record.delivery.ac.substation_kw for record in records[step + SETTLED_AFTER :]]
    return Outcome(
        max((moment.loading for moment in settled), default=math.nan),
        max((abs(moment.outside_band_pu) for moment in settled), default=math.nan),
        min(exchanges_kw, key=abs, default=math.nan),
        max(broken_until_s - step * period_s - after_s * in_field, 0.0),
        moments,
        records,
    )


def is_broken(moment: Moment) -> bool:
    return moment.loading > MOST_LOADING or abs(moment.outside_band_pu) > MOST_OUTSIDE_PU


def best_exchange_kw(trial: Trial) -> float | None:
    """What one controller gets that knows the true street. None if it cannot be told the truth."""
    kinds = {(failure.of, failure.kind) for failure in trial.failures}
    if {kind for _, kind in kinds} - {"idle", "ignores_kvar", "late", "stuck"}:
        return None
    known = replace(
        trial.true,
        flexible_loads=tuple(u for u in trial.true.flexible_loads if (u.id, "idle") not in kinds),
        solar=tuple(
            replace(unit, min_kvar=0.0, max_kvar=0.0)
            if (unit.id, "ignores_kvar") in kinds
            else unit
            for unit in trial.true.solar
        ),
    )
    (record,) = Simulator(*fit(known, Settings(algorithm="central", steps=1)))
    return record.delivery.ac.substation_kw


def _moment(record: StepRecord, period_s: float) -> Moment:
    ac = record.delivery.ac
    return Moment(
        record.step * period_s,
        ac.voltage_pu.min(),
        ac.voltage_pu.max(),
        max(ac.outside_band_pu, key=abs),
        np.nanmax([0.0, *ac.loading]),
        ac.substation_kw,
    )
