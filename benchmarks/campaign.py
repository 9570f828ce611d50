"""The fault campaign: random networks under random faults, with every step checked.

python benchmarks/campaign.py --seeds 1000
"""

import argparse
import multiprocessing
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import campaign_cars
import campaign_checks as checks
from campaign_faults import FIRST, HEALED_AT, PERIOD_S, STEPS, Scenario, scenario
from campaign_streets import on_a_street

from dal_dispatch.case.model import Case
from dal_dispatch.messages import Session
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.qp.solvers import Solver, SolverError
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.simulation.sites import Jump, SiteSimulator
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.state import State, overlaid

STREET_EVERY, CARS_EVERY = 10, 4  # seeds


class Watched:
    """Lets a simulator's solver fail, and keeps its own account of the orders that arrive."""

    def watch(self, drawn: Scenario) -> None:
        self.drawn, self.calls = drawn, 0
        if drawn.rig:
            drawn.rig.now = lambda: self.now
        self.stops: dict[str | None, tuple[str, str, float]] = {}  # action, id and since when
        self.sessions: dict[str, Session] = {}

    def _advance(self, name: str | None) -> None:
        failure, solve = self.drawn.failure, Solver.solve
        if not (failure and failure.subsystem == name and self.step_of(name) == failure.step):
            return super()._advance(name)

        def fallible(solver: Solver) -> object:
            self.calls += 1
            if failure.after < self.calls <= failure.after + failure.times:
                raise SolverError("drawn by the campaign")
            return solve(solver)

        with mock.patch.object(Solver, "solve", fallible):
            return super()._advance(name)

    def _send(self, sent: Sent) -> None:
        order = sent.message
        for name in self.reached_by(sent):
            if isinstance(order, Session):
                if name is None or order.unit in (u.id for u in self.parts[name].case.units):
                    self.sessions[order.unit] = order
            elif order.action != "resume":
                self.stops[name] = order.action, order.receipt, self.now
            elif name in self.stops and self.stops[name][1] == order.ends:
                del self.stops[name]
        super()._send(sent)


class WatchedPlant(Watched, Simulator):
    def step_of(self, name: str) -> int:
        return self.plant.step

    def reached_by(self, sent: Sent) -> list[None]:
        return [] if self._on_disk else [None]


class WatchedSites(Watched, SiteSimulator):
    def step_of(self, name: str) -> int:
        return int((self._clocks_s[name] + self.now) // PERIOD_S) - FIRST

    def reached_by(self, sent: Sent) -> list[str]:
        return [name for name in self.sites if sent.to in (None, name)]


def play(seed: int, *, extras: bool = True) -> tuple[list[str], Counter[str]]:
    """Every rule that a seed breaks, and how its controllers' steps ended."""
    drawn, outcomes = scenario(seed, extras=extras), Counter()
    found = [*(with_sites if drawn.in_field else with_plant)(drawn, outcomes)]
    if seed % CARS_EVERY == 0 and extras:
        found += with_cars(seed, outcomes)
    if seed % STREET_EVERY == 0:
        found += on_a_street(seed, outcomes)
    return [f"seed {seed}, step {step}: {text}" for step, text in found], outcomes


def with_cars(seed: int, outcomes: Counter[str]) -> Iterator[tuple[int, str]]:
    """Play a seed's faults once more, on its network with chargers and their sessions."""
    drawn = scenario(seed, cars=True)
    if drawn.case.flexible_loads:
        for step, text in (with_sites if drawn.in_field else with_plant)(drawn, outcomes):
            yield step, f"with cars, {text}"


def with_plant(drawn: Scenario, outcomes: Counter[str]) -> Iterator[tuple[int, str]]:
    rigs = {drawn.rig.subsystem: drawn.rig} if drawn.rig else {}
    simulator = WatchedPlant(drawn.case, drawn.settings, drawn.script, rigs)
    simulator.watch(drawn)
    state, steps, clean_steps, healed_s, began_s = drawn.case.initial_state, [], 0, 0.0, 0.0
    for record in simulator:
        steps.append(record.step)
        outcomes.update(ends_of(record))
        found = [*of_own_units(drawn, drawn.case, state, record, began_s)]
        found += campaign_cars.of_cars(drawn.case, record, record.step, simulator.sessions)
        if simulator.stops.get(None, [""])[0] == "safe":
            found += checks.not_safe(drawn.case, state, record)
        # The script is timed in seconds, and without delay a step takes none.
        for item in (item for item in drawn.script if item.step == record.step):
            if isinstance(item, Crash):
                healed_s = max(healed_s, began_s + item.after_s + item.down_s)
        is_calm = began_s > healed_s - 1e-9 and not simulator.stops
        clean_steps += record.step >= HEALED_AT and is_calm
        found += of_the_network(drawn, state, record, record.step, is_healed=clean_steps >= 2)
        yield from ((record.step, text) for text in found)
        state, began_s = after(state, record), simulator.now
    if steps != [*range(STEPS)]:
        yield STEPS, f"the recorded steps are {steps}"


def with_sites(drawn: Scenario, outcomes: Counter[str]) -> Iterator[tuple[int, str]]:
    rigs = {drawn.rig.subsystem: drawn.rig} if drawn.rig else {}
    settings = replace(drawn.settings, steps=STEPS + 1)  # so that late clocks end the last one too
    simulator = WatchedSites(
        drawn.case, settings, drawn.script, rigs, first=FIRST, offsets_s=drawn.offsets_s
    )
    simulator.watch(drawn)
    cases = {name: part.case for name, part in simulator.parts.items()}
    states = {name: case.initial_state for name, case in cases.items()}
    last: dict[str, int] = {}
    whole, began_s = defaultdict(list), defaultdict(float)
    for name, record in simulator:
        step, case, state = record.step - FIRST, cases[name], states[name]
        outcomes.update(ends_of(record))
        follows = last.get(name, step - 1) == step - 1  # else its units have idled in between
        if follows:
            found = [*of_own_units(drawn, case, state, record, began_s[name])]
            found += campaign_cars.of_cars(case, record, step, simulator.sessions)
            action, _, since_s = simulator.stops.get(name, ("", "", 0.0))
            # A record has the means of its step, which a clock that is set back makes longer.
            if action == "safe" and since_s < min(simulator.now - PERIOD_S, began_s[name]):
                found += checks.not_safe(case, state, record)
            yield from ((step, f"{name}: {text}") for text in found)
        whole[step].append((name, state if follows else None, record))
        states[name], last[name], began_s[name] = after(state, record), step, simulator.now
        if step >= STEPS - 1 and all(last.get(other, 0) >= STEPS - 1 for other in cases):
            break

    troubled = {item.subsystem for item in drawn.script if isinstance(item, Crash | Jump)}
    if any(isinstance(item, Sent) and item.message.action == "pause" for item in drawn.script):
        troubled = {*cases}
    for step in range(STEPS):
        names, before, records = zip(*whole[step], strict=True) if whole[step] else ((), (), ())
        for name in {*cases} - {*names} - (troubled if step < HEALED_AT else {*()}):
            yield step, f"{name} has no record"
        if step > HEALED_AT:
            yield from ((step, text) for text in campaign_cars.of_trades(records))
        if sorted(names) == sorted(cases) and all(before):
            state = State(
                profile_step=step,
                **{table: _joined(before, table) for table in ("soc", "unit_state", "power_kw")},
            )
            found = of_the_network(drawn, state, as_one(records), step, is_healed=step > HEALED_AT)
            yield from ((step, text) for text in found)


def of_own_units(
    drawn: Scenario, case: Case, before: State, record: StepRecord, began_s: float
) -> Iterator[str]:
    yield from checks.broken_limits(case, before, record)
    yield from campaign_cars.of_costs(record)
    rig, silence_s = drawn.rig, max(drawn.settings.silence_s, 2.0)
    if rig and rig.subsystem in record.reports and began_s - rig.spoke_at > silence_s:
        if record.reports[rig.subsystem].setpoint_kw[rig.battery]:
            yield f"{rig.battery} was dispatched, though its rig is silent"
        if rig.battery in record.delivery.power_kw:
            yield f"a power was booked for {rig.battery}, though its rig is silent"


def of_the_network(
    drawn: Scenario, before: State, record: StepRecord, step: int, *, is_healed: bool
) -> Iterator[str]:
    case, ends, power_kw = drawn.case, {*ends_of(record)}, record.delivery.power_kw
    # Near a rig's silence, its battery may or may not have been there to plan with.
    is_free = not record.overridden and not (drawn.rig and step >= drawn.rig.silent[0])
    is_free &= "ran for only a part of the step" not in record.faults  # then it books less
    # A session changes the dispatch after the step's first agreement.
    sent = (item for item in drawn.script if isinstance(item, Sent) and item.step == step)
    is_free &= not any(isinstance(item.message, Session) for item in sent)
    if ends == {"converged"} and is_free and case.network == "ac":
        yield from checks.off_the_ac_equations(case, before, record)
    elif ends == {"converged"} and is_free:
        soc = {u.id: u.next_soc(before.soc[u.id], power_kw[u.id], 1.0) for u in case.storage}
        yield from checks.off_optimum(case, before, replace(after(before, record), soc=soc), record)
    if is_healed and ends != {"converged"}:
        yield f"not converged in the second step after healing: {sorted(ends)}"
    if drawn.failure and drawn.failure.step == step:
        faults = " ".join(f for source in (record, *record.reports.values()) for f in source.faults)
        has_fallback_flows = drawn.in_field and case.network == "ac"
        if "silence" not in faults and "restart" not in faults and not has_fallback_flows:
            yield from checks.counts_on_nobody(case, record)
    elif {"deadline", "round_limit"} & ends and "joined the step late" not in record.faults:
        yield "hung until its limit"


def ends_of(record: StepRecord) -> list[str]:
    return [report.outcome for report in record.reports.values()] + ["silent"] * len(record.silent)


def after(before: State, record: StepRecord) -> State:
    known = {
        unit: {name: value for name, value in values.items() if value is not None}
        for unit, values in record.delivery.unit_state.items()
    }
    return State(
        profile_step=record.profile_step + 1,
        soc={**before.soc, **record.delivery.soc},
        unit_state=overlaid(before.unit_state, known),
        power_kw=record.delivery.power_kw,
    )


def as_one(records: tuple[StepRecord, ...]) -> StepRecord:
    """The sites' records of a step, as a plant would have it."""
    parts = [record.delivery for record in records]
    names = ("power_kw", "soc", "unit_state", "load_kw", "shed_kw")
    tables = {name: _joined(parts, name) for name in names}
    return replace(
        records[0],
        reports=_joined(records, "reports"),
        faults=_joined(records, "faults"),
        silent=[name for record in records for name in record.silent],
        overridden=any(record.overridden for record in records),
        delivery=replace(parts[0], cost=sum(part.cost for part in parts), **tables),
    )


def _joined(items: tuple | list, table: str) -> dict:
    return {key: value for item in items for key, value in getattr(item, table).items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="processes (default: one for each core)")
    args = parser.parse_args()
    failures, outcomes = 0, Counter()
    with multiprocessing.Pool(args.jobs) as pool:
        for broken, ends in pool.imap_unordered(play, range(args.first, args.first + args.seeds)):
            failures, outcomes = failures + bool(broken), outcomes + ends
            for line in broken:
                print(line, flush=True)
    print(f"{args.seeds - failures} seeds passed, {failures} failed. Outcomes: {dict(outcomes)}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
