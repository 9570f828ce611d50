"""Voltages and meters, from devices that pysunspec2 lays out to a rig's readings."""

import math
from dataclasses import replace

import pytest
from devices.lab_bench import Registers, SunSpec
from devices.specimens import inverter, meter

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.devices import Device, Reading, Register, RegisterMap, load_devices
from dal_dispatch.devices.client import Client
from dal_dispatch.devices.meters import LoadMeter
from dal_dispatch.devices.model import Voltage
from dal_dispatch.devices.rig import Rig
from dal_dispatch.devices.voltage import VoltageSensor
from dal_dispatch.errors import InputError
from dal_dispatch.messages import Commands

NOMINAL = 400 / math.sqrt(3)
PHASES = {"PhVphA": 2310, "PhVphB": 2400, "PhVphC": 2250}
SCALED = {"W": 0, "W_SF": 0, "V_SF": -1}
FLOATS = {"W": 0.0} | {name: tenths / 10 for name, tenths in PHASES.items()}


@pytest.fixture(scope="module")
def street():
    return load_case("street_noon")


@pytest.fixture
def voltage(case, serve, device, stack):
    def read(specimen, unit, **keys):
        units = {one.id: one for one in case.units}
        client = Client(device(unit, port=serve(specimen).port, **keys), units[unit])
        stack.callback(client.reset)
        return client.read().voltage

    return read


@pytest.mark.parametrize(
    ("model", "points", "volts"),
    [
        (701, SCALED | {"VL1": 2310, "VL2": 2400, "VL3": 2250, "LNV": 2320}, (231, 240, 225)),
        (103, SCALED | PHASES, (231, 240, 225)),
        (113, FLOATS, (231, 240, 225)),
        (203, SCALED | PHASES, (231, 240, 225)),
        (213, FLOATS, (231, 240, 225)),
        (101, SCALED | {"PhVphA": 2310, "PhVphB": 0, "PhVphC": 4}, (231,)),
        (101, SCALED | {"PPVphAB": 2310}, (231,)),
        (701, SCALED | {"LNV": 2320, "LLV": 4020}, (232,)),
        (201, SCALED | {"PhV": 2320}, (232,)),
        (204, SCALED | dict.fromkeys(["PhVphAB", "PhVphBC", "PhVphCA"], 4000), (NOMINAL,) * 3),
        (103, SCALED | dict.fromkeys(PHASES, 0), None),
        (103, SCALED, None),
    ],
)
def test_every_model_s_voltage_is_read(voltage, model, points, volts):
    found = voltage(SunSpec({model: points}), "mains" if 200 < model < 300 else "roof")
    assert (found and found.volts) == (volts and pytest.approx(volts))


def test_a_plain_map_has_voltages_and_can_do_without_them(voltage):
    phases = {
        f"voltage_{phase}": Register(address=address, type="uint16", scale=0.1)
        for address, phase in enumerate("abc", 1)
    }
    registers = RegisterMap(power=Register(address=0, type="int16"), **phases)
    found = voltage(Registers({0: 0, 1: 2310, 2: 2400, 3: 2250}), "mains", registers=registers)
    assert found.volts == pytest.approx((231, 240, 225))
    assert voltage(Registers({0: 0}), "mains", registers=registers) is None


@pytest.mark.parametrize(
    ("base_kv", "keys", "reading", "expected"),
    [
        (0.4, {}, Voltage((254.0,), nominal_volts=240), {"": 1.1}),
        (0.4, {}, Voltage((440.0,)), {"": 1.1}),
        (0.4, {}, Voltage((220.0, 231.0, 254.0)), {"a": 0.953, "b": 1.0, "c": 1.1}),
        (0.4, {}, Voltage((220.0, 231.0, 254.0), is_derived=True), {"": 1.1}),
        (12.66, {}, Voltage((7309.0,)), {"": 1.0}),
        (12.66, {}, Voltage((254.0,)), {"": 1.1}),
        (12.66, {}, Voltage((252.0,), nominal_volts=240), {"": 1.05}),
        (12.66, {}, Voltage((126.0, 120.0), nominal_volts=240), {"": 1.05}),
        (12.66, {}, Voltage((277.1,)), {"": 1.0}),
        (0.4, {"nominal_volts": 220}, Voltage((231.0,)), {"": 1.05}),
        (0.4, {}, Voltage((2310.0,)), {}),
    ],
)
def test_volts_refer_to_the_sensor_s_own_level(street, base_kv, keys, reading, expected):
    sensor = VoltageSensor(Device(unit="pv_b", host="", **keys), replace(street, base_kv=base_kv))
    assert sensor.per_unit(reading) == pytest.approx(expected, abs=1e-3)
    assert ("nominal_volts" in sensor.problem(reading)) == (not expected)


def test_an_overvoltage_is_not_taken_for_a_higher_level(street):
    sensor = VoltageSensor(Device(unit="pv_b", host=""), replace(street, base_kv=20))
    sensor.per_unit(Voltage((235.0,)))
    assert sensor.per_unit(Voltage((270.0,))) == pytest.approx({"": 270 / NOMINAL})


def test_a_single_phase_unit_measures_its_own_phase(street):
    case = replace(street, solar=(replace(street.solar[1], phase="c"),))
    sensor = VoltageSensor(Device(unit="pv_b", host=""), case)
    assert sensor.per_unit(Voltage((NOMINAL,))) == {"c": 1}


@pytest.fixture
def mid(street, serve, device, stack, until):
    """Makes the rig of the middle house. Gives its gateway, and a way to wait for readings."""

    def make(*entries, fallback_kw=None, **options):
        case = replace(street, solar=(replace(street.solar[1], fallback_kw=fallback_kw),))
        gateway = serve(*(specimen for specimen, _ in entries))
        devices = [
            device(**{"unit": "", "port": gateway.port, "modbus_id": id, "settle_s": 0} | keys)
            for id, (_, keys) in enumerate(entries, 1)
        ]
        rig = Rig(slices_of(case)["mid"], devices, **options)
        stack.callback(rig.close)

        def wait(condition=lambda _: True, **commands):
            rig.command(Commands(subsystem="mid", run=1, step=1, valid_s=600, **commands))
            return until(lambda: (r := rig.readings()) and r.step == 1 and condition(r) and r)

        return gateway, wait

    return make


def test_meters_on_lines_and_voltages_reach_the_readings(mid):
    upstream = SunSpec({203: SCALED | PHASES | {"W": 5000, "VAR": 700, "VAR_SF": 0}})
    _, wait = mid((upstream, {"line": ("b", "a")}), (meter(), {"line": ("b", "c")}))
    found = wait(setpoint_kw={})
    assert (found.to_end_kw, found.to_end_kvar) == ({"2": -5}, {"2": -0.7})
    assert (found.from_end_kw, found.from_end_kvar) == ({"3": 4.2}, {"3": -0.7})
    expected = {"a": 231 / NOMINAL, "b": 240 / NOMINAL, "c": 225 / NOMINAL}
    assert found.phase_voltage_pu == {"b": pytest.approx(expected)}
    assert (found.load_kw, found.unswitched) == ({}, ["b"])


@pytest.mark.parametrize(("stopped", "percent"), [(False, 20), (True, 0)])
def test_a_stop_holds_from_the_first_write(mid, until, stopped, percent):
    specimen = inverter(103, 704)
    mid((specimen, {"unit": "pv_b"}), fallback_kw=2, stopped=stopped)
    until(lambda: specimen["704.WMaxLimPctEna"])
    assert (specimen["704.WMaxLimPct"], specimen["704.WMaxLimPctRvrt"]) == (percent, percent)


def test_a_voltage_can_be_ignored(mid):
    _, wait = mid((SunSpec({203: SCALED | PHASES}), {"bus": "b", "ignore_voltage": True}))
    found = wait(setpoint_kw={})
    assert (found.by_sensor(), found.load_kw) == ({}, {"b": 0})


def test_a_plant_may_shed_the_load_that_it_simulates(mid):
    _, wait = mid((inverter(), {"unit": "pv_b"}), simulated_loads=True)
    found = wait(setpoint_kw={"pv_b": 3}, setpoint_kvar={"pv_b": -2})
    assert (found.unswitched, found.power_kvar) == ([], {})


@pytest.mark.parametrize("net", [True, ("pv_b",)])
def test_a_house_meter_gives_the_load_without_the_sun(mid, net):
    gateway, wait = mid(
        (meter(watts=-5000), {"bus": "b", "net": net}), (inverter(), {"unit": "pv_b"})
    )
    commands = {"setpoint_kw": {"pv_b": 8}}
    assert wait(lambda r: r.load_kw == {"b": 3}, **commands).unknown_load == []
    del gateway.devices[2]
    assert wait(lambda r: not r.load_kw, **commands).unknown_load == ["b"]


def test_a_unit_s_jump_is_no_spike_of_load(street):
    devices = [Device(bus="b", net=True, host=""), Device(unit="ev_b", host="")]
    house, loads = LoadMeter(devices[0], devices, street), []
    for tenths in range(60):  # The car starts at 3 s, and the meter shows that 0.5 s later.
        powers = {"ev_b": -11 if tenths >= 30 else 0, "bus b": 14 if tenths >= 35 else 3}
        readings = {name: Reading(power_kw=kw) for name, kw in powers.items()}
        loads.append(house.load_kw(readings, tenths / 10))
    assert set(loads) == {3}


@pytest.mark.parametrize(
    ("curtailed_in", "fallback_kw", "stopped", "expected"),
    [
        (704, None, False, {}),
        (704, 2, False, {"pv_b": 2}),
        (704, 2, True, {"pv_b": 0}),
        (123, 2, False, {"pv_b": 5}),
    ],
)
def test_an_inverter_out_of_reach_is_said_to_run_at_its_limit(
    mid, curtailed_in, fallback_kw, stopped, expected
):
    gateway, wait = mid((inverter(103, curtailed_in), {"unit": "pv_b"}), fallback_kw=fallback_kw)
    commands = {"setpoint_kw": {"pv_b": 5}, "stopped": stopped}
    wait(lambda r: r.power_kw == {"pv_b": 5}, **commands)
    gateway.devices.clear()
    found = wait(lambda r: r.unreachable, **commands)
    assert (found.unreachable, found.power_kw, found.fallback_kw) == (["pv_b"], {}, expected)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("line: [b, cc]", "no line joins 'b' and 'cc'. Did you mean c?"),
        ("line: [x, c]", "no line ends at a bus 'x'"),
        ("line: [b]", "and then the bus at the other end"),
        ("line: []", "or `line` for a meter on a line"),
        ("line: [b, c, 2]", "Write a number from 1 to 1"),
        ("line: [mv, lv]", "Write a number from 1 to 2"),
        ("line: [b, c], bus: b", "Keep one of them"),
        ("line: [b, c], safe_kw: 0", "a meter is only read"),
        ("bus: c, net: true", "no unit at this bus has a device"),
        ("bus: c, net: [pv_b]", "no unit of this subsystem with a device"),
        ("bus: b, net: [pv_b, pv_b]", "twice"),
        ("unit: utility, net: true", "net is for the meter of a bus's load"),
        ("bus: b, nominal_volts: 0.4", "from 1 to"),
    ],
)
def test_one_mistake_in_a_meter_gives_one_message(street, tmp_path, entry, message):
    path = tmp_path / "map.yaml"
    path.write_text(f"devices: [{{unit: pv_b, host: a}}, {{host: b, {entry}}}]")
    with pytest.raises(InputError) as caught:
        load_devices(path, replace(street, lines=(*street.lines, street.lines[0])))
    (problem,) = caught.value.problems
    assert message in problem
