"""The emulator's devices on a power flow."""

import csv
import math
from dataclasses import replace

import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.devices import Bridge, Emulator, Register, RegisterMap, write_devices
from dal_dispatch.devices.emulation.events import Event
from dal_dispatch.devices.emulation.log import logging_flow


@pytest.fixture(scope="module")
def street():
    return load_case("street_noon")


@pytest.fixture
def start(street, device, stack):
    """Serves some entries of a map on the street, and gives the emulator and a bridge to it."""

    def make(*entries, events=(), case=street):
        port = device().port
        devices = [
            device(**{"unit": "", "port": port, "modbus_id": id, "tolerance_kw": 0.05} | keys)
            for id, keys in enumerate(entries, 1)
        ]
        emulator = stack.enter_context(Emulator(case, devices, 50, power_flow=True, events=events))
        return emulator, stack.enter_context(Bridge(devices, {u.id: u for u in case.units}))

    return make


def sweep(street, net_kva):
    """The street's volts between phases and the kVA into its lines, by a backward-forward sweep."""
    ohms = [complex(line.r_ohm, line.x_ohm) for line in street.lines]
    volts = [400.0 + 0j] * 5
    for _ in range(50):
        drawn = [(1e3 * kva / v).conjugate() for kva, v in zip(net_kva, volts[1:], strict=True)]
        currents = [sum(drawn[number:]) for number in range(4)]
        for number in range(4):
            volts[number + 1] = volts[number] - ohms[number] * currents[number]
    return volts, [v * i.conjugate() / 1e3 for v, i in zip(volts, currents, strict=False)]


def test_meters_and_voltages_are_those_of_the_street(street, start, until):
    coding = {"type": "int32", "scale": 1e-3}
    plain = RegisterMap(power=Register(address=0, **coding), voltage=Register(address=2, **coding))
    _, bridge = start(
        {"unit": "pv_c"},
        {"unit": "ev_c"},
        {"unit": "utility"},
        {"line": ("c", "b"), "registers": plain},
        {"bus": "c", "net": True},
    )
    bridge.command({"pv_c": 20, "ev_c": -4}, 600, {"pv_c": -5})
    # The sun and the cars of the other two houses have no device, and run at full power.
    volts, kva = sweep(street, [0, -2 + 0.6j, -11 + 0.6j, -13 + 5.6j])

    def seen():
        found = bridge.readings()
        if not all(one.settled and one.voltage for one in found.values()):
            return None
        grid, line = found["utility"], found["line c-b"]
        powers = grid.power_kw, grid.power_kvar, line.power_kw, found["bus c"].power_kw
        return *powers, *found["pv_c"].voltage.volts, *line.voltage.volts

    expected = (kva[0].real, kva[0].imag, 13, -13, *[abs(volts[4]) / math.sqrt(3)] * 4)
    until(lambda: seen() == pytest.approx(expected, abs=0.02))


def test_cars_leave_and_inverters_disobey(start, until, tmp_path):
    events = [
        Event(0, "ev_c", "leaves"),
        Event(0, "pv_c", "ignores-kvar"),
        Event(1e6, "pv_c", "obeys"),
    ]
    emulator, bridge = start({"unit": "pv_c"}, {"unit": "ev_c"}, events=events)
    bridge.command({"pv_c": 20, "ev_c": -4}, 600, {"pv_c": -5})

    def shows(*powers):
        inverter, charger = bridge.readings().values()
        return (inverter.power_kw, inverter.power_kvar, charger.power_kw) == powers

    def happen(device, kind):
        with emulator.lock:
            Event(0, device, kind).apply(emulator.banks[device])

    until(lambda: shows(20, 0, 0))
    happen("ev_c", "returns")
    happen("pv_c", "obeys")
    happen("pv_c", "ignores-kw")
    until(lambda: shows(25, -5, -4))
    happen("ev_c", "falls-silent")
    until(lambda: shows(25, -5, None))
    happen("ev_c", "answers")
    until(lambda: emulator.flow.phase_voltage_pu.max() > 1.05)  # The flow is a tick behind.
    with logging_flow(emulator, tmp_path / "log.csv"):
        until(lambda: len((tmp_path / "log.csv").read_text().splitlines()) > 1)
    row = next(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
    assert float(row["highest_voltage_pu"]) > 1.05 > float(row["lowest_voltage_pu"])


def test_a_flow_without_a_solution_is_not_measured(street, start, reading):
    weak = replace(street, lines=(replace(street.lines[0], x_ohm=900), *street.lines[1:]))
    emulator, bridge = start({"unit": "utility"}, case=weak)
    found = reading(bridge, lambda r: r.online, "utility")
    assert (found.power_kw, found.voltage, emulator.flow) == (None, None, None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--event pv_c 5 leaves", "Give seconds first"),
        ("--event 5 pv_x obeys", "Did you mean pv_c?"),
        ("--event 5 pv_c obey", "Did you mean obeys?"),
        ("--event 5 pv_c leaves", "has no vehicle"),
        ("--log log.csv", "Add --power-flow"),
        ("--power-flow --log map.yaml", "File exists"),
    ],
)
def test_bad_flags_are_named(device, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    write_devices([device("pv_c")], "map.yaml")
    assert main(["emulate", "street_noon", "--devices", "map.yaml", *flags.split()]) == 2
    assert message in capsys.readouterr().err
