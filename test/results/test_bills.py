"""What subsystems pay each other, at a central plant and at sites."""

from dataclasses import replace

import pytest
from field_support import record_sites, sites
from support import chain, site, summary, table

from dal_dispatch import simulate
from dal_dispatch.case.model import Bus, Line
from dal_dispatch.messages import Session, Terms
from dal_dispatch.plant.trades import settle
from dal_dispatch.results.merging import merge
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.report.details import tables
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.generator import Generator

CABLE = Line(from_bus="bus a", to_bus="bus b", r_ohm=0.02, x_ohm=0.01)
AC = {"network": "ac", "base_kv": 0.4, "lines": (CABLE,)}
ON_ONE_PHASE = {"buses": (Bus(id="bus a"), Bus(id="bus b", load_kw=10, phase="a"))}


def bills(case, **settings):
    totals = simulate(case, reference=False, **settings).summary
    assert sum(x["total"] for x in totals["bills"].values()) == pytest.approx(totals["total_cost"])
    return totals["bills"]


def trades(folder):
    columns = ("step", "from", "to", "energy_kwh", "payment", "settled")
    return [tuple(row[name] for name in columns) for row in table(folder / "trades.csv")]


def test_the_buyer_pays_the_tariff_and_the_report_shows_it(tmp_path):
    found = bills(site([0.1, 0.3], load_kw=10), out=tmp_path)
    assert (found["b"]["paid"], found["b"]["bought_kwh"]) == pytest.approx((4, 20), abs=0.01)
    assert (found["a"]["own_cost"], found["a"]["total"]) == pytest.approx((4, 0), abs=0.01)
    run = read_run(tmp_path)
    assert run.bills[:, 1] == pytest.approx([1, 3], abs=0.01)
    (shown,) = (item for item in tables(run) if item.title == "Bills")
    assert shown.rows[-1][:5] == ("All together", "4.00", "4.00", "4.00", "4.00")


def test_the_price_is_what_one_more_kwh_costs_the_whole_network():
    case = chain(("a", "b"), steps=1, storage=(), lines=(replace(CABLE, max_kw=500),))
    more = replace(case, buses=(case.buses[0], replace(case.buses[1], load_kw=101)))
    costs = [simulate(x, algorithm="central").summary["total_cost"] for x in (case, more)]
    bill = bills(case)["b"]
    assert bill["paid"] / bill["bought_kwh"] == pytest.approx((costs[1] - costs[0]) / 0.8, rel=0.01)


def test_the_ends_of_a_full_line_share_the_gain():
    diesel = Generator(id="diesel", bus="bus b", max_kw=50, cost_linear=0.5)
    case = site([0.1], load_kw=30, generators=(diesel,), lines=(replace(CABLE, max_kw=10),))
    assert bills(case)["b"]["paid"] == pytest.approx(10 * 0.3, abs=0.01)


def test_a_shortage_is_billed_at_the_cost_of_shedding_at_most():
    case = site([0.1], load_kw=30, grid={"import_kw": 10})
    bill = bills(case)["b"]
    assert (bill["paid"], bill["own_cost"]) == pytest.approx((100, 200), rel=0.01)
    dear = [Terms(line="0", begins=0, kw=10, price_per_kwh=100)]
    assert settle("0", dear, dear, case).payment == 100


def test_a_step_without_agreement_is_not_settled():
    bill = bills(chain(steps=2), max_rounds=2)["b"]
    assert (bill["paid"], bill["earned"], bill["unsettled_steps"]) == (0, 0, 2)


@pytest.mark.parametrize(
    "case",
    [
        chain(ring=True),
        site([0.1] * 24, load_kw=10, horizon=2, **AC),
        site([0.1] * 24, horizon=2, **AC, **ON_ONE_PHASE),
    ],
    ids=["mesh", "ac", "phases"],
)
def test_neighbours_get_the_same_figure_on_lossy_links(case, tmp_path):
    folders = record_sites(sites(case, steps=2, loss=0.3, period_ms=10), tmp_path)
    merged, out = merge(folders, tmp_path / "merged")
    assert {row[-1] for row in trades(out)} == {"1"}
    assert sorted(row for x in folders for row in trades(x)) == sorted(2 * trades(out))
    for folder in folders:
        assert summary(folder)["bills"][folder.name] == pytest.approx(merged["bills"][folder.name])
    assert sum(x["total"] for x in merged["bills"].values()) == pytest.approx(merged["total_cost"])
    assert merged["bills"]["b"]["paid"] == pytest.approx(
        bills(case, steps=2)["b"]["paid"], rel=0.01
    )


def test_a_new_agreement_counts_from_its_call(tmp_path):
    car = FlexibleLoad(id="car", bus="bus b", max_kw=8, energy_kwh=0, opens="00:00", closes="00:00")
    case = site([0.2] * 24, load_kw=10, horizon=2, flexible_loads=(car,))
    arrives = Sent(Session(unit="car", energy_kwh=6, departure="01:00"), 0, 2.5)
    simulator = sites(case, [arrives], steps=1, replan_s=0.5, offsets_s={"a": 0.2})
    a, b = record_sites(simulator, tmp_path)
    assert trades(a) == trades(b)
    assert summary(b)["bills"]["b"]["paid"] == pytest.approx(0.2 * 16, abs=0.02)


def test_an_agreement_at_the_end_of_a_neighbours_step_is_billed_alike(tmp_path):
    car = FlexibleLoad(id="car", bus="bus b", max_kw=8, energy_kwh=0, opens="00:00", closes="00:00")
    case = site([0.2] * 24, load_kw=10, horizon=2, flexible_loads=(car,))
    arrives = Sent(Session(unit="car", energy_kwh=6, departure="01:00"), 0, 8.75, "b")
    simulator = sites(case, [arrives], steps=1, replan_s=0.5, offsets_s={"a": 1.0}, delay_ms=30)
    a, b = record_sites(simulator, tmp_path)
    assert trades(a) == trades(b)
    assert trades(a)[0][-1] == "1"


def test_after_a_crash_the_merged_bills_still_add_up(tmp_path):
    script = [Crash("b", 0, 3.0, 2.0), Crash("b", 1, 5.0, 6.0)]
    a, b = record_sites(sites(site([0.2] * 24, load_kw=10, horizon=2), script, steps=3), tmp_path)
    merged, out = merge([a, b], tmp_path / "merged")
    assert trades(a)[0] == trades(b)[0]
    assert (trades(a)[1][-1], trades(out)[1][-1]) == ("1", "0")
    assert any("different trades" in row["fault"] for row in table(out / "faults.csv"))
    assert sum(x["total"] for x in merged["bills"].values()) == pytest.approx(merged["total_cost"])
