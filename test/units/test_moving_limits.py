"""Limits on import and export that follow profiles."""

from dataclasses import replace

import numpy as np
import pytest
from ac_reference import solve_day
from field_support import Meters, by_site, sites
from support import records, site, table
from tariffs import excess, random_home

from dal_dispatch import load_case, simulate
from dal_dispatch.case.model import Line
from dal_dispatch.case.writer import write_case
from dal_dispatch.cli.main import main
from dal_dispatch.messages import Forecast
from dal_dispatch.plant.fallback_limits import with_fallback_limits
from dal_dispatch.simulation.virtual_time import Sent
from dal_dispatch.units.solar import Solar

LIMITS = {"import_limit_profile": "allowed", "export_limit_profile": "allowed"}
CABLE = Line(from_bus="bus a", to_bus="bus b", r_ohm=0.05, x_ohm=0.02)
AC = {"network": "ac", "base_kv": 0.4, "lines": (CABLE,)}
ROOF = Solar(id="roof", bus="bus b", peak_kw=60)


def limited(shares, **changes):
    case = site([0.1] * len(shares), grid={"export_kw": 50, **LIMITS}, **changes)
    columns = {**case.profiles.columns, "allowed": np.array(shares, dtype=float)}
    return replace(case, profiles=replace(case.profiles, columns=columns))


@pytest.mark.parametrize(("seed", "algorithm"), [(0, "central"), (3, "central"), (5, "admm")])
def test_a_day_costs_what_an_independent_solver_finds(seed, algorithm):
    case = random_home(seed, 8)
    shares = np.append(np.random.default_rng(seed).choice([0.1, 0.2, 1.0], 8), 1.0)
    grid = replace(case.grid[0], export_price_profile=None, import_kw=20, export_kw=4, **LIMITS)
    profiles = replace(case.profiles, columns={**case.profiles.columns, "allowed": shares})
    case = replace(case, grid=(grid,), flexible_loads=(), profiles=profiles)
    assert excess(case, algorithm)[0] == pytest.approx(0, abs=1e-3)


def test_under_ac_the_limit_holds_at_the_connection():
    case = limited([1, 0.3, 0], solar=(ROOF,), **AC)
    result = simulate(case, reference=False)
    assert result.power_kw["grid"] == pytest.approx([-50, -15, 0], abs=0.02)
    assert result.steps["cost"] == pytest.approx([step.cost for step in solve_day(case)], abs=0.01)
    assert result.summary["faults"] == 0


def test_the_plant_reports_a_limit_that_no_dispatch_can_hold():
    case = limited([1, 0.1], **AC)
    case = replace(case, buses=(case.buses[0], replace(case.buses[1], load_kw=-20)))
    free, tight = (" ".join(record.faults) for record in records(case))
    assert "beyond its limit" not in free
    assert "grid connection beyond its limit in kW" in tight


def test_a_site_holds_its_meter_against_the_limit_of_the_moment():
    meter = Meters("a", lambda now, last: {"power_kw": {"grid": 30.0 + now / 10}})
    case = limited([1, 0.2] * 12, load_kw=10, horizon=2)
    meter.simulator = sites(case, rigs={"a": meter}, steps=2)
    free, tight = (" ".join(record.faults) for record in by_site(meter.simulator)["a"].values())
    assert "beyond its limit" not in free
    assert "measured grid power beyond its limit in kW" in tight


@pytest.mark.parametrize("flags", [[], ["--field", "--speed", "360"]])
def test_the_record_shows_a_meter_beside_the_limit_of_its_step(flags, tmp_path):
    path = write_case(limited([1, 0.2], load_kw=10, horizon=1), tmp_path / "case")
    run = tmp_path / "run"
    assert main(["simulate", str(path), "--line-meters", "--out", str(run), *flags]) == 0
    tables = list(run.rglob("sensors.csv"))
    rows = [row for file in tables for row in table(file) if row["quantity"] == "grid_kw"]
    copies = 2 if flags else 1  # the site has a record of its own
    assert [(row["least"], row["most"]) for row in rows] == [("-50", "100"), ("-10", "20")] * copies


@pytest.mark.parametrize(("before", "after"), [(1.0, 0.2), (0.2, 1.0)])
def test_a_limit_that_arrives_within_a_step_moves_a_neighbour_s_inverter_at_once(before, after):
    inverter = Meters("b", lambda now, last: {})
    notice = Sent(step=0, after_s=4.0, message=Forecast(profiles={"allowed": [after]}), to="a")
    case = limited([before] * 24, solar=(ROOF,), horizon=2)
    inverter.simulator = sites(case, [notice], {"b": inverter}, steps=2, replan_s=0.5)
    by_site(inverter.simulator)

    def told_kw(at_s):
        return [sent for now, sent in inverter.commands if now <= at_s][-1].setpoint_kw["roof"]

    expected_kw = [50 * before, 50 * after, 50 * before]
    assert [told_kw(3.9), told_kw(4.1), told_kw(15)] == pytest.approx(expected_kw, abs=0.05)


def test_a_fallback_limit_keeps_to_the_lowest_export_limit():
    (roof,) = with_fallback_limits(limited([1, 0.2], solar=(ROOF,), **AC), {}).solar
    assert roof.fallback_kw == pytest.approx(10, abs=0.5)


def test_a_limit_in_kw_is_refused(tmp_path, problems_of):
    problems = problems_of(load_case, write_case(limited([1, 30]), tmp_path))
    assert "is 30 in step 1, but a limit is a share" in problems[0]
