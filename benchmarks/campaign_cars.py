"""Cars and bills in the fault campaign: the sessions that it sends, and what it asks of a step."""

import random
from collections.abc import Iterator, Mapping, Sequence

from campaign_checks import asked

from dal_dispatch.case.model import Case
from dal_dispatch.messages import Session
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.simulation.virtual_time import Sent

DEPARTURE = 3  # the step, and the hour


def sessions(case: Case, rng: random.Random, latest_s: float) -> list[Sent]:
    """Most cars get a session in the first step, and some of those leave early."""
    script = []
    for car in (car for car in case.flexible_loads if rng.random() < 0.7):
        kwh = car.max_kw * rng.uniform(0.1, 2.0)
        session = Session(unit=car.id, energy_kwh=kwh, departure=f"{DEPARTURE:02}:00")
        script.append(Sent(session, 0, rng.uniform(0, latest_s)))
        if rng.random() < 0.3:
            script.append(Sent(Session(unit=car.id, action="unplug"), 1, rng.uniform(0, latest_s)))
    return script


def of_cars(
    case: Case, record: StepRecord, step: int, taken: Mapping[str, Session]
) -> Iterator[str]:
    """`taken` has the last session that reached each car's plant or site."""
    for car in case.flexible_loads:
        kw = -asked(record, "setpoint_kw").get(car.id, 0.0)
        if 0.01 * car.min_kw < kw < 0.99 * car.min_kw or kw > 1.001 * car.max_kw:
            yield f"{car.id} was asked for {kw} kW, outside {car.min_kw} to {car.max_kw}"
        has_left = car.id in taken and step >= DEPARTURE
        if has_left and abs(record.delivery.power_kw[car.id]) > 1e-6:
            yield f"{car.id} was charged after it had left"


def of_costs(record: StepRecord) -> Iterator[str]:
    own = sum(record.delivery.cost_by_bus.values())
    if abs(own - record.delivery.cost) > 1e-9 * max(abs(own), 1.0):
        yield f"the own costs add up to {own}, but the step cost {record.delivery.cost}"


def of_trades(records: Sequence[StepRecord]) -> Iterator[str]:
    """For the sites' records of a step after the faults have ended."""
    figures = {}
    for record in records:
        for line, trade in record.trades.items():
            if figures.setdefault(line, trade) != trade:
                yield f"the ends of line {line} booked {figures[line]} and {trade}"
