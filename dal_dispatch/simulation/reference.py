"""The central optimum that a run is measured against."""

from dal_dispatch.case.model import Case
from dal_dispatch.plant.plant_case import plant_case_of
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.state import State


def has_reference(case: Case, steps: int) -> bool:
    """Whether one controller finds the optimum of the first steps.

    Where a cost is not convex it makes the same guess as the subsystems, and proves nothing.
    """
    ahead = case.ahead(State(profile_step=0), max(steps, 1) + case.horizon - 1)
    return all(unit.is_convex(ahead) for unit in case.units)


def central_cost(case: Case, settings: Settings, steps: int) -> float | None:
    """Return the cost of the first steps under one controller that knows the plant's own case.

    Return None if the run's plant cannot be repeated, as with real devices, or if a solver fails.
    """
    if not (steps and settings.is_repeatable):
        return None
    trips = tuple(outage for outage in settings.outages if outage.unit)
    central = Settings(
        algorithm="central",
        steps=steps,
        outages=trips,
        tolerance=settings.tolerance,
        penalty=settings.penalty,
        max_rounds=settings.max_rounds,
        deadline_s=settings.deadline_s,
        silence_s=settings.silence_s,
        period_ms=settings.period_ms,
        solver=settings.solver,
        seed=settings.seed,
        forecast_error=settings.forecast_error,
        soc_noise=settings.soc_noise,
    )
    cost = 0.0
    for record in Simulator(plant_case_of(case, settings), central):
        if [report.outcome for report in record.reports.values()] != ["converged"]:
            return None
        cost += record.delivery.cost
    return cost
