"""Closing the loop: what the true feeder does while the model is wrong and units do not obey."""

import random
from dataclasses import replace

import numpy as np
import streets
from measure import heading, row
from streets import Trial, best_exchange_kw, failing, play, weaker, with_unmetered

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.configure import fit
from dal_dispatch.settings import Failure, Settings
from dal_dispatch.simulation.simulator import Simulator

SPEED, EVENT_S = 5.0, 60.0  # steps of three minutes, and an event in the second
OTHER_STREETS = 8
DELAYS_S = (6.0, 2.0, 4.0, 1.0)


def trials(noon: Case, evening: Case, after_s: float = EVENT_S) -> dict[str, Trial]:
    cars_leave = failing("idle", noon.flexible_loads, after_s=after_s)
    no_kvar = failing("ignores_kvar", noon.solar, after_s=after_s)
    kill_at_noon, kill_in_evening = (
        (Failure(kind="killed", of=[*case.subsystems][-1], step=1, after_s=after_s),)
        for case in (noon, evening)
    )
    late = tuple(
        Failure(kind="late", of=unit.id, value=DELAYS_S[number % len(DELAYS_S)])
        for number, unit in enumerate((*noon.solar, *noon.storage, *noon.flexible_loads))
    )
    unmetered_kw = 0.15 * evening.lines[0].max_kva
    return {
        "The cars leave": Trial(noon, noon, cars_leave),
        "The same, and inverters ignore kvar": Trial(noon, noon, cars_leave + no_kvar),
        "They leave, and units follow late": Trial(noon, noon, cars_leave + late),
        "30% more impedance, source at 1.02": Trial(noon, weaker(noon, 1.3, 0.02)),
        "Unmetered load in the evening": Trial(evening, with_unmetered(evening, unmetered_kw)),
        "The last site is killed at noon": Trial(noon, noon, kill_at_noon),
        "The same in the evening": Trial(evening, evening, kill_in_evening),
    }


def shipped_streets() -> None:
    heading(
        "What happens", "Control", "Transformer", "Outside the band, p.u.", "Exchange, kW",
        "Best, kW", "Within limits after",
    )  # fmt: skip
    for name, trial in trials(load_case("street_noon"), load_case("street_evening")).items():
        best_kw = best_exchange_kw(trial)
        controls = {"sites": {"in_field": True, "replan_s": 2.0, "speed": SPEED}}
        if not any(failure.kind in ("killed", "late") for failure in trial.failures):
            controls["plant"] = {"in_field": False}
        for control, values in controls.items():
            found = play(trial, **values)
            row(
                [
                    name,
                    control,
                    f"{found.loading:.1%}",
                    f"{found.outside_pu:.4f}",
                    f"{found.exchange_kw:.1f}",
                    "" if best_kw is None else f"{best_kw:.1f}",
                    f"{found.recovery_s:.0f} s" if control == "sites" else _steps(found, trial),
                ]
            )


def other_streets() -> None:
    """Sites with steps of 30 s, and 0.1% noise."""
    found: dict[str, list] = {}
    for seed in range(OTHER_STREETS):
        noon, evening = (streets.random_street(seed, is_noon=x) for x in (True, False))
        after_s = random.Random(seed).uniform(10, 20)
        for name, trial in trials(noon, evening, after_s).items():
            outcome = play(
                trial, in_field=True, speed=30.0, replan_s=2.0, sensor_noise=0.001, seed=seed
            )
            best_kw = best_exchange_kw(trial)
            share = np.nan if best_kw is None else outcome.exchange_kw / best_kw
            found.setdefault(name, []).append([outcome.loading, outcome.outside_pu, share])
    heading("What happens", "Transformer", "Outside the band, p.u.", "Exchange over the best")
    for name, rows in found.items():
        loading, outside_pu, share = np.array(rows).T
        least = "" if np.isnan(share).all() else f"{share.min():.2f}"
        row([name, f"{loading.max():.1%}", f"{outside_pu.max():.4f}", least])


def wrong_solar33() -> None:
    case = load_case("solar33")
    true = weaker(case, 1.2, 0.01)
    knowing = _cost(Simulator(*fit(true, Settings(algorithm="central"))))
    heading(
        "Control", "Furthest outside, p.u.", "Minutes over 0.001 p.u. outside", "Over 0.003",
        "Cost", "Over a controller that knows",
    )  # fmt: skip
    noisy = {"steps": case.steps, "sensor_noise": 0.001}
    for name, values in {
        "plant": {"in_field": False},
        "sites": {"in_field": True, "speed": case.step_minutes, "replan_s": 6.0},
    }.items():
        found = play(Trial(case, true), **noisy, **values)
        times_s = [moment.time_s for moment in found.moments]
        speed = values.get("speed", 1.0)
        minutes = np.diff([*times_s, case.steps * case.step_minutes * 60 / speed]) * speed / 60
        outside_pu = np.abs([moment.outside_band_pu for moment in found.moments])
        cost = _cost(found.records)
        lasting = (f"{minutes[outside_pu > pu].sum():.0f}" for pu in (0.001, 0.003))
        row([name, f"{outside_pu.max():.4f}", *lasting, f"{cost:.2f}", f"{cost / knowing - 1:.2%}"])


def right_model() -> None:
    heading("Case", "Cost", "With sensors", "Rounds a step", "With sensors")
    for name in ("pge69", "pge69_scarce", "ring6", "pge69_ac", "solar33", "loop33"):
        case = load_case(name)
        settings = Settings()
        runs = [
            list(Simulator(*fit(case, chosen)))
            for chosen in (settings, replace(settings, line_meters=True))
        ]
        rounds = (
            np.mean([max(report.rounds for report in step.reports.values()) for step in run])
            for run in runs
        )
        row([name, *(f"{_cost(run):.2f}" for run in runs), *(f"{mean:.1f}" for mean in rounds)])


def _steps(found: streets.Outcome, trial: Trial) -> str:
    count = round(found.recovery_s / 60 / trial.case.step_minutes)
    return f"{count} step{'' if count == 1 else 's'}"


def _cost(records) -> float:
    return sum(record.delivery.cost for record in records)
