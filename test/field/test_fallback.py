"""With a site gone, the true street keeps its limits."""

from dataclasses import replace

import numpy as np
import pytest
from field_support import MIDNIGHT, PERIOD_S, Meters, sites

from dal_dispatch.case.reader import load_case
from dal_dispatch.configure import fit
from dal_dispatch.messages import Forecast, Order
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.settings import RosSettings
from dal_dispatch.simulation.field import FieldSimulator
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.state import State

NOON, EVENING = (replace(load_case(f"street_{time}"), horizon=1) for time in ("noon", "evening"))
FIRST = 4 * MIDNIGHT
QUICK = {"first": FIRST, "period_ms": 400}


def true_street(case, script, steps=1):
    """The last step's power flow and records. A site without a record has left its units alone."""
    simulator = sites(case, script, **QUICK, steps=steps)
    last = {name: record for name, record in simulator if record.step == FIRST + steps - 1}
    ahead = case.ahead(State(profile_step=steps - 1))
    kva = {
        unit.id: min(unit.fallback_kw, unit.offer_kw(ahead)[0])
        for part in simulator.parts.values()
        for unit in part.case.solar
    }
    for delivery in (record.delivery for record in last.values()):
        assert sum(delivery.shed_kw.values()) == pytest.approx(0, abs=1e-3)
        kva |= {
            unit: complex(kw, delivery.power_kvar[unit]) for unit, kw in delivery.power_kw.items()
        }
    power = np.array([kva.get(unit.id, 0j) for unit in case.units], dtype=complex)
    load_kw, load_kvar = case.loads_kw(ahead)[:, 0], case.loads_kvar(ahead)[:, 0]
    ac = AcNetwork(case).solve(load_kw, power.real, load_kvar=load_kvar, unit_kvar=power.imag)
    return ac, last


def killed(name):
    return [Crash(name, 0, 0.0, 100 * PERIOD_S)]


def turned(case):
    """The same street with each cable written from its far end."""
    cables = [replace(x, from_bus=x.to_bus, to_bus=x.from_bus) for x in case.lines[1:]]
    return replace(case, lines=(case.lines[0], *cables))


@pytest.mark.parametrize(
    ("case", "name"),
    [(NOON, "tail"), (turned(NOON), "tail"), (NOON, "mid"), (turned(NOON), "head")],
    ids=["tail", "tail, turned", "mid", "head, turned"],
)
def test_at_noon_the_voltage_stays_in_its_band_also_behind_a_killed_site(case, name):
    ac, last = true_street(replace(case, flexible_loads=()), killed(name))
    assert {record.reports[site].outcome for site, record in last.items()} == {"partitioned"}
    assert 1.04 < ac.voltage_pu.max() < 1.051
    assert ac.loading[0] < 1.005
    assert ac.substation_kw < -20


@pytest.mark.parametrize(("name", "max_kva"), [("tail", 40), ("mid", 34)])
def test_in_the_evening_the_transformer_is_filled_but_not_overloaded(name, max_kva):
    case = replace(EVENING, lines=(replace(EVENING.lines[0], max_kva=max_kva), *EVENING.lines[1:]))
    ac, _ = true_street(case, killed(name))
    assert ac.loading[0] == pytest.approx(1, abs=0.005)


def test_sites_that_are_cut_off_relieve_a_transformer_that_their_load_would_overload():
    case = replace(EVENING, lines=(replace(EVENING.lines[0], max_kva=25), *EVENING.lines[1:]))
    ac, _ = true_street(case, killed("head"))
    assert ac.substation_kw == pytest.approx(30 - 2 * 5, abs=0.5)


def test_in_a_ring_the_neighbours_plan_on_a_dead_sites_own_load_alone():
    tie = replace(EVENING.lines[3], from_bus="a", to_bus="c", r_ohm=0.01, x_ohm=0.01)
    ac, last = true_street(replace(EVENING, lines=(*EVENING.lines, tie)), killed("tail"))
    planned_kw = [
        last[name].reports[name].from_end_kw[k] for name, k in [("mid", "3"), ("head", "4")]
    ]
    assert planned_kw == pytest.approx([0, 10], abs=0.01)
    assert ac.loading[0] == pytest.approx(1, abs=0.01)


def test_a_site_that_is_cut_off_keeps_the_flow_of_every_phase():
    cables = [replace(x, r0_ohm=3 * x.r_ohm, x0_ohm=3 * x.x_ohm) for x in NOON.lines[1:]]
    case = replace(
        NOON,
        lines=(NOON.lines[0], *cables),
        solar=(replace(NOON.solar[2], phase="b"),),
        storage=(),
        flexible_loads=NOON.flexible_loads[2:],
    )
    ac, _ = true_street(case, killed("mid"))
    assert abs(ac.outside_band_pu).max() < 0.001


def test_cars_leave_enough_voltage_for_the_load_behind_a_killed_site():
    case = replace(EVENING, lines=(replace(NOON.lines[0], max_kva=100), *NOON.lines[1:]))
    ac, _ = true_street(replace(case, voltage_min_pu=0.925), killed("tail"))
    assert ac.voltage_pu.min() == pytest.approx(0.925, abs=0.001)


def test_the_fallback_flow_follows_the_profiles():
    load = np.resize([0.2, 0.9, 0.5, 0.3], 96)
    case = replace(EVENING, profiles=Profiles(columns={"sun": np.full(96, 0.1), "load": load}))
    _, last = true_street(case, [Crash("tail", 0, 5.0, 100 * PERIOD_S)], steps=2)
    assert last["mid"].reports["mid"].from_end_kw["3"] == pytest.approx(9 - 2.5, abs=1e-3)


def test_the_fallback_flow_follows_a_forecast():
    clouds = Sent(Forecast(profiles={"sun": [0.2] * 2, "load": [1.5] * 2}), 0, 1.0)
    _, last = true_street(NOON, [clouds, *killed("tail")], steps=2)
    assert last["mid"].reports["mid"].from_end_kw["3"] == pytest.approx(4.5 - 5, abs=0.01)


def test_a_paused_site_is_planned_like_a_killed_one_and_lets_its_sun_fall_back():
    ac, _ = true_street(EVENING, [Sent(Order(action="pause"), 0, 5.0, to="tail")], steps=2)
    assert ac.loading[0] == pytest.approx(1, abs=0.005)
    rig = Meters("tail", lambda now, kw: {})
    alone = replace(NOON, subsystems={"tail": tuple(bus.id for bus in NOON.buses)})
    orders = [Sent(Order(action="pause"), 0, 5.0), Sent(Order(action="safe"), 1, 5.0)]
    rig.simulator = sites(alone, orders, {"tail": rig}, **QUICK, steps=2)
    list(rig.simulator)
    idle = [(now > 14.9, c.stopped) for now, c in rig.commands if now > 10.1 and not c.setpoint_kw]
    assert set(idle) == {(False, False), (True, True)}


def test_a_resumed_site_holds_its_sun_back_until_its_neighbours_plan_on_it():
    orders = [Sent(Order(action="safe"), 0, 1.0), Sent(Order(action="resume"), 1, 1.0)]
    case = replace(NOON, flexible_loads=())
    settings = RosSettings(clock="wall", speed=180, steps=3)
    simulator = FieldSimulator(
        *fit(case, settings, has_sites=True), [x._replace(to="tail") for x in orders]
    )
    solar_kw = [record.delivery.power_kw["pv_c"] for record in simulator]
    assert max(moment.highest_pu for moment in simulator.feeder.moments) < 1.051
    assert solar_kw[1] == 0 < solar_kw[2]
    assert not simulator.sites.sites["tail"].shut_down()[0].stopped


def test_a_site_that_is_cut_off_leaves_the_fallback_flow_before_it_sheds_load():
    rig = Meters("tail", lambda now, kw: {"load_kw": {"c": 18}})
    rig.simulator = sites(EVENING, killed("mid"), {"tail": rig}, **QUICK, steps=1)
    report = [record for name, record in rig.simulator if name == "tail"][-1].reports["tail"]
    assert (report.shed_kw, report.to_end_kw) == ({}, {"3": pytest.approx(18 - 5, abs=0.01)})


@pytest.mark.parametrize("hour", [12, 19])
def test_sites_that_a_dead_one_feeds_over_several_lines_relieve_them_all(hour):
    case = load_case("loop33")
    columns = {name: values[hour : hour + 1] for name, values in case.profiles.columns.items()}
    case = replace(case, horizon=1, step_minutes=15, storage=(), profiles=Profiles(columns=columns))
    ac, _ = true_street(case, killed("s1"))
    assert np.nanmax(ac.loading) < 1


def test_a_site_that_plans_alone_does_not_count_on_moving_its_neighbours_reactive_power():
    def clouds(now, kw):
        return {"available_kw": {"pv_b": 25 if now < 5 else 22}}

    rig = Meters("mid", clouds)
    case = replace(NOON, flexible_loads=())
    rig.simulator = sites(case, (), {"mid": rig}, **QUICK, steps=1, replan_s=1.0)
    list(rig.simulator)
    first, *_, last = (sent for now, sent in rig.commands if 1 < now < 9)
    assert last.setpoint_kw["bat_b"] > 2
    assert last.setpoint_kvar["pv_b"] == pytest.approx(first.setpoint_kvar["pv_b"], abs=0.3)
