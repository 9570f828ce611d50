"""Steps that are easy in themselves, and that waiting or a dead link must not make hard."""

from pathlib import Path

import pytest
import tariffs
from support import chain, outcomes, records

from dal_dispatch import load_case, simulate
from dal_dispatch.algorithms import admm
from dal_dispatch.case.model import Bus
from dal_dispatch.settings import Outage
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.units.generator import Generator

STREET = Path(__file__).with_name("street_evening")


@pytest.mark.parametrize("steps_down", [2, 100], ids=["it heals", "it stays down"])
def test_a_dead_link_does_not_spoil_the_warm_start(steps_down):
    outage = Outage(link=("mid", "tail"), step=2, steps=steps_down)
    for record in records(load_case(STREET), steps=6, max_rounds=60, outages=(outage,))[2:]:
        assert {*outcomes(record).values()} <= {"partitioned", "converged"}
        assert record.reports["head"].rounds <= 40


def test_waiting_for_a_late_neighbour_uses_up_no_rounds(monkeypatch):
    measure = Simulator._measure

    def measure_late(simulator, name, measurement):
        simulator._time.after(4.0 if name == "a" else 0.0, measure, simulator, name, measurement)

    monkeypatch.setattr(Simulator, "_measure", measure_late)
    (record,) = records(chain(tuple("abcd")), steps=1, mode="async", silence_s=10, max_rounds=100)
    assert {*outcomes(record).values()} == {"converged"}
    assert max(report.rounds for report in record.reports.values()) <= 40


def test_a_phase_is_not_used_up_by_solving_without_news(monkeypatch):
    iterate, phases = admm.Admm.iterate, []

    def iterate_often(method, linked):
        for _ in range(4):
            plan = iterate(method, linked)
        phases.append(method._balancer is None)
        return plan

    monkeypatch.setattr(admm, "FULL_STEP_ROUNDS", 12)
    monkeypatch.setattr(admm, "DAMPED_ROUNDS", 0)
    monkeypatch.setattr(admm.Admm, "iterate", iterate_often)
    records(chain(), steps=1)
    assert len(phases) > 12
    assert all(phases)


@pytest.mark.parametrize("lacking_kw", [3e-4, 1e-3], ids=["within the tolerance", "beyond it"])
def test_prices_do_not_drift_between_rigid_ends(lacking_kw):
    buses = (Bus(id="bus a"), Bus(id="bus b", load_kw=100 + lacking_kw))
    generator = Generator(id="gen", bus="bus a", max_kw=100, cost_linear=0.1)
    case = chain(("a", "b"), buses=buses, generators=(generator,), storage=(), shed_cost=10.0)
    (record,) = records(case, steps=1, max_rounds=100)
    assert {*outcomes(record).values()} == {"converged"}
    assert record.delivery.power_kw["gen"] == pytest.approx(100, abs=0.01)


def test_flows_do_not_creep_where_costs_are_nearly_flat():
    """A large battery on a flat tariff, which is only told apart by its least wear."""
    summary = simulate(tariffs.random_home(3), steps=1, reference=False, max_rounds=100).summary
    assert summary["unconverged_steps"] == 0


def test_a_balanced_link_of_many_lines_is_not_treated_as_one_with_phases():
    found = records(load_case("loop33"), steps=10, max_rounds=30)
    assert {report.outcome for step in found for report in step.reports.values()} == {"converged"}
