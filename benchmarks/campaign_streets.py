"""The campaign's streets: wrong models, units that do not obey, and sensors that are stuck."""

import random
from collections import Counter
from collections.abc import Iterator

import streets
from streets import Trial, failing

from dal_dispatch.settings import Failure

PERIOD_S = 30.0  # of the sites' steps
CHECKED = 2  # steps after the street must have settled


def drawn(seed: int) -> tuple[Trial, dict]:
    """A street, what is wrong with it, and how it is run."""
    rng = random.Random(f"street faults {seed}")
    is_noon, in_field = rng.random() < 0.6, rng.random() < 0.5
    case = true = streets.random_street(seed, is_noon=is_noon)
    when = {"step": rng.randrange(2), "after_s": rng.uniform(0, PERIOD_S)}
    failures: tuple[Failure, ...] = ()
    if rng.random() < 0.25:
        # No sensor can show what a stuck one hides, so the model is right here.
        place = rng.choice([case.grid[0].id, *(unit.bus for unit in case.flexible_loads)])
        values = [0.0, 0.9, 1.0, 1.09]
        if place == case.grid[0].id:
            values = [share * case.lines[0].max_kva for share in (0.0, 1.5, -1.5)]
        failures += (Failure(kind="stuck", of=place, value=rng.choice([None, *values]), **when),)
    else:
        true = streets.weaker(case, rng.uniform(0.9, 1.5), rng.uniform(-0.005, 0.02))
        true = streets.with_unmetered(true, rng.uniform(0, 0.15) * case.lines[0].max_kva)
    for kind, units in (("idle", case.flexible_loads), ("ignores_kvar", case.solar)):
        if rng.random() < 0.5:
            failures += failing(kind, [unit for unit in units if rng.random() < 0.7], **when)
    values = {
        "in_field": in_field,
        "seed": seed,
        "sensor_noise": rng.choice([0.0, 0.0005]),
        "mode": rng.choice(["lockstep", "async"]),
        "loss": rng.choice([0.0, 0.1]),
        "delay_ms": rng.choice([0.0, 5.0]),
    }
    if in_field:
        values["speed"] = case.step_minutes * 60 / PERIOD_S
    return Trial(case, true, failures), values


def on_a_street(seed: int, outcomes: Counter[str]) -> Iterator[tuple[int, str]]:
    """The rules that the true street breaks, from the third step after the last event on."""
    trial, values = drawn(seed)
    first = trial.event[0] + streets.SETTLED_AFTER
    found = streets.play(trial, steps=first + CHECKED, **values)
    outcomes.update(x.outcome for record in found.records for x in record.reports.values())
    if found.loading > streets.MOST_LOADING:
        yield first, f"the true transformer is at {found.loading:.1%}"
    if found.outside_pu > streets.MOST_OUTSIDE_PU:
        yield first, f"the true voltage is {found.outside_pu:.4f} p.u. outside its band"
    best_kw = streets.best_exchange_kw(trial)
    if abs(found.exchange_kw) < streets.LEAST_EXCHANGE * abs(best_kw):
        yield first, f"the exchange is {found.exchange_kw:.1f} kW, where {best_kw:.1f} will do"
    for record in found.records[first:]:
        if sum(record.delivery.shed_kw.values()) > 0.01:
            yield record.step, "load is shed"
