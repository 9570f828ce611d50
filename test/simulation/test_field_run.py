"""What a run of simulated sites records of bills, states and limits that move."""

from dataclasses import replace

import numpy as np
import pytest
from support import site

from dal_dispatch.case.model import Bus, Line
from dal_dispatch.configure import fit
from dal_dispatch.settings import RosSettings
from dal_dispatch.simulation.field import FieldSimulator


def simulated(case):
    """Return the true feeder's records, and the last one of each site."""
    last = {}
    case, settings = fit(case, RosSettings(clock="wall", speed=360, steps=2, horizon=1))
    return list(FieldSimulator(case, settings, on_record=last.__setitem__)), last


def test_the_true_run_has_the_trades_that_the_sites_agreed():
    records, _ = simulated(site([0.1, 0.3], load_kw=10))
    payments = [record.trades["0"].payment for record in records]
    assert payments == pytest.approx([1, 3], abs=0.01)


def test_a_site_s_last_record_has_the_state_after_the_step():
    buses = (Bus(id="bus a"), Bus(id="bus b", load_kw=10, profile="price"))
    _, last = simulated(site([0.1, 0.3], grid={"demand_charge": 1}, buses=buses))
    assert last["a"].delivery.unit_state["grid"]["peak_kw"] == pytest.approx(3, abs=0.01)


def test_the_true_run_reports_a_broken_limit_of_the_hour():
    cable = Line(from_bus="bus a", to_bus="bus b", r_ohm=0.05, x_ohm=0.02)
    grid = {"export_kw": 50, "export_limit_profile": "allowed"}
    case = site([0.1] * 2, load_kw=-20, grid=grid, network="ac", base_kv=0.4, lines=(cable,))
    columns = {**case.profiles.columns, "allowed": np.array([1, 0.1])}
    records, _ = simulated(replace(case, profiles=replace(case.profiles, columns=columns)))
    assert ["beyond its limit" in " ".join(record.faults) for record in records] == [False, True]
