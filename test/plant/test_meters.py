"""What sensors on the network show, from the wire to the record."""

import pytest
from field_support import Meters, by_site, sites

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.messages import Readings, Rejected
from dal_dispatch.plant.meters import breaches
from dal_dispatch.plant.rigs import Rigs
from dal_dispatch.ros.wire import codec
from dal_dispatch.ros.wire.plausibility import validate_readings
from dal_dispatch.state import Sensor

STREET = load_case("street_noon")
HEAD = slices_of(STREET)["head"]
OVERLOAD = "measured overload of line 0 (mv to lv)"


def over_the_wire(**tables):
    readings = codec.from_json(codec.to_json(Readings(subsystem="head", **tables)), Readings)
    validate_readings(readings, HEAD)
    return readings


@pytest.mark.parametrize(
    ("tables", "found"),
    [
        ({"voltage_pu": {"a": 1.052}, "power_kw": {"utility": -40.5}}, []),
        ({"voltage_pu": {"a": 1.06}}, ["measured voltage out of band: a at 1.060 p.u."]),
        (
            {"voltage_pu": {"a": 1.2}, "phase_voltage_pu": {"a": {"a": 1.0, "c": 0.94}}},
            ["measured voltage out of band: a phase c at 0.940 p.u."],
        ),
        ({"power_kw": {"utility": -40}, "power_kvar": {"utility": 30}}, [f"{OVERLOAD} at 125.0%"]),
        ({"to_end_kw": {"0": 44}, "from_end_kw": {"2": 500}}, [f"{OVERLOAD} at 110.0%"]),
        (
            {"power_kw": {"utility": 120}},
            [
                "measured grid power beyond its limit in kW: utility at 120.0",
                f"{OVERLOAD} at 300.0%",
            ],
        ),
    ],
)
def test_readings_show_the_limits_that_they_break(tables, found):
    values = over_the_wire(**tables).sensor_values(["utility"])
    assert [str(breach.violation) for breach in breaches(HEAD, values)] == found


@pytest.mark.parametrize(
    ("tables", "fault"),
    [
        ({"voltage_pu": {"a": 230}}, "absurd value in voltage_pu"),
        ({"voltage_pu": {"c": 1}}, "unknown name in voltage_pu"),
        ({"phase_voltage_pu": {"a": {"n": 1}}}, "unknown name in phase_voltage_pu"),
        ({"phase_voltage_pu": {"a": {"ab": 1}}}, "unknown name in phase_voltage_pu"),
        ({"to_end_kw": {"2": 1}}, "unknown name in to_end_kw"),  # that end is the neighbour's
        ({"from_end_kvar": {"0": 1e12}}, "absurd value in from_end_kvar"),
        ({"fallback_kw": {"pv_a": -1}}, "absurd value in fallback_kw"),
        ({"unswitched": ["b"]}, "unknown name in unswitched"),
    ],
)
def test_readings_that_make_no_sense_are_refused(tables, fault):
    with pytest.raises(Rejected, match=fault):
        over_the_wire(**tables)


def test_a_violation_is_told_while_it_lasts_and_recorded_at_its_worst():
    told = {}

    def read(now, last):
        if site := simulator.sites.get("tail"):
            told[round(now)] = [*map(str, site.violations)]
        return {"voltage_pu": {"c": {3: 1.07, 4: 1.09, 5: 1.06}.get(round(now), 1.04)}}

    rig = Meters("tail", read)
    rig.simulator = simulator = sites(STREET, rigs={"tail": rig}, steps=1, replan_s=0, horizon=1)
    (record,) = by_site(simulator)["tail"].values()
    assert (told[2], told[3]) == ([], ["measured voltage out of band: c at 1.070 p.u."])
    assert told[7] == []
    assert record.faults == {"measured voltage out of band: c at 1.090 p.u.": 1}
    assert record.measured == {Sensor("voltage_pu", "c"): 1.04}


@pytest.mark.parametrize(
    ("now", "power_kw", "offer_kw"), [(5, 15.9, 16), (5, 8, None), (5, 17, None), (90, 15.9, None)]
)
def test_an_inverter_held_at_the_offer_that_it_has_just_shown_has_no_more(now, power_kw, offer_kw):
    rigs = Rigs({"head": HEAD.case}, silence_s=5)
    rigs.receive(over_the_wire(available_kw={"pv_a": 16}), 0)
    rigs.receive(over_the_wire(power_kw={"pv_a": power_kw}, curtailed=["pv_a"]), now)
    assert rigs.merged(now).available_kw.get("pv_a") == offer_kw
