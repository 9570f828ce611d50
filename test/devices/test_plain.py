"""Plain maps and the shipped families, word by word on the wire."""

import struct
from dataclasses import replace

import pytest
from devices.lab_bench import Gateway, Registers

from dal_dispatch.devices import Bridge, Emulator, Register, load_devices
from dal_dispatch.devices.mapfile import shipped_families


@pytest.fixture
def home(case):
    battery = replace(case.storage[0], capacity_kwh=10, charge_kw=5, discharge_kw=5)
    return replace(case, storage=(battery,))


@pytest.fixture
def mapped(home, tmp_path):
    def load(keys, port):
        usual = f"host: 127.0.0.1, port: {port}, poll_s: 0.01, timeout_s: 30"
        (tmp_path / "map.yaml").write_text(f"devices: [{{{usual}, {keys}}}]")
        return load_devices(tmp_path / "map.yaml", home)

    return load


@pytest.fixture
def wire(home, mapped, stack):
    """Makes a bridge from the keys of a map's entry, to a device that is a table of words."""

    def make(keys, words):
        specimen = Registers(words)
        gateway = Gateway(dict.fromkeys((1, 3, 227), specimen))
        stack.callback(gateway.close)
        devices = mapped(f"settle_s: 0, {keys}", gateway.port)
        return stack.enter_context(Bridge(devices, {u.id: u for u in home.units})), specimen

    return make


def low_first(address, number):
    high, low = struct.unpack(">HH", struct.pack(">f", number))
    return {address: low, address + 1: high}


# The words of a battery that charges with 2 kW at 60%, and its words after each step of the test.
FAMILIES = {
    "sma-sunny-island": (
        {30775: 0xFFFF, 30776: 0xF830, 30845: 0, 30846: 60},
        {40149: 0, 40150: 3000, 40151: 0, 40152: 802},
        {40149: 0xFFFF, 40150: 0xF830, 40152: 802},
        {40149: 0, 40150: 0, 40152: 803},
    ),
    "victron-multiplus": ({12: 200, 30: 600}, {37: 0xF448}, {37: 2000}, {37: 0}),
    "sungrow-sh": (
        {5213: 0xF830, 5214: 0xFFFF, 13022: 600},
        {13049: 2, 13050: 0xBB, 13051: 3000},
        {13049: 2, 13050: 0xAA, 13051: 2000},
        {13049: 0, 13050: 0, 13051: 0},
    ),
    "solaredge-storedge": (
        low_first(57716, 2000) | low_first(57732, 60),
        {57348: 4, 57355: 900, 57356: 0, 57357: 4} | low_first(57358, 1) | low_first(57360, 3000),
        {57357: 3} | low_first(57358, 2000) | low_first(57360, 1),
        {57348: 0, 57357: 0},
    ),
}


@pytest.mark.parametrize("family", shipped_families())
def test_a_family_gets_its_vendor_s_words(wire, hold, family):
    measured, discharging, charging, left = FAMILIES[family]
    release = "" if family == "victron-multiplus" else ", on_exit: release"
    keys = f"unit: battery, family: {family}{release}"
    bridge, specimen = wire(keys, measured | dict.fromkeys(discharging, 0))
    found = hold(bridge, 3)
    assert (found.power_kw, found.soc) == pytest.approx((-2, 0.6))
    assert specimen.words.items() >= discharging.items()
    hold(bridge, -2)
    assert specimen.words.items() >= charging.items()
    assert bridge.close(timeout_s=60) == ()
    assert specimen.words.items() >= left.items()
    assert ({function for function, *_ in specimen.writes} == {6}) == (family == "sungrow-sh")
    assert "NOT TRIED ON HARDWARE" in shipped_families()[family].read_text()


@pytest.mark.parametrize("family", shipped_families())
def test_a_family_is_emulated(home, mapped, device, hold, family):
    devices = mapped(f"unit: battery, settle_s: 600, family: {family}", device().port)
    with Emulator(home, devices, 50), Bridge(devices, {"battery": home.storage[0]}) as bridge:
        assert [hold(bridge, kw).power_kw for kw in (3, -2)] == pytest.approx([3, -2], abs=0.11)


POWER = "power: {address: 0, type: int16}"


def test_a_solver_s_noise_is_no_direction(wire, hold):
    measured, written, *_ = FAMILIES["sungrow-sh"]
    bridge, specimen = wire("unit: battery, family: sungrow-sh", measured | written)
    hold(bridge, -2e-9)
    assert specimen.words[13050] == 0xCC


def test_a_register_can_count_in_percent(wire, hold):
    setpoint = "setpoint: {address: 1, type: int16, scale: -0.1, percent: true}"
    registers = f"{{{POWER}, {setpoint}, soc: {{address: 2, type: uint16, scale: 0.01}}}}"
    keys = f"unit: battery, rating_kw: 4, registers: {registers}"
    bridge, specimen = wire(keys, {0: 0, 1: 0, 2: 50})
    hold(bridge, -1)
    assert specimen.words[1] == 250
    assert "cut to -4 kW by the device's rating" in hold(bridge, -5).problem
    assert specimen.words[1] == 1000


def test_a_charger_gets_a_current_limit(wire, hold):
    current = "current: {address: 1, type: uint16, scale: 0.1, phases: 3, min_amps: 6}"
    keys = f"unit: van, on_exit: release, registers: {{{POWER}, {current}, watchdog_s: 60}}"
    bridge, specimen = wire(keys, {0: 0, 1: 160})
    assert (hold(bridge, -6.9, "van").problem, specimen.words[1]) == ("", 100)  # No car is there.
    assert "less than its min_amps" in hold(bridge, -4, "van").problem
    assert specimen.words[1] == 0
    assert (bridge.close(timeout_s=60), specimen.words[1]) == ((), 159)


def test_a_load_that_exceeds_its_limit_is_reported(wire, hold):
    keys = f"unit: van, registers: {{{POWER}, magnitude: {{address: 1, type: uint16}}}}"
    bridge, specimen = wire(keys, {0: 0x10000 - 9, 1: 0})
    assert hold(bridge, -4, "van").problem.endswith("delivers -9 kW at a set point of -4 kW")
    assert specimen.words[1] == 4


def test_a_solar_limit_is_lifted(wire, hold):
    limit = (
        "magnitude: {address: 1, type: uint16, percent: true}, enable: {address: 2, type: uint16}"
    )
    keys = f"unit: roof, rating_kw: 8, registers: {{{POWER}, {limit}}}"
    bridge, specimen = wire(keys, {0: 2, 1: 0, 2: 0})
    assert (hold(bridge, 2, "roof").available_kw, specimen.words) == (None, {0: 2, 1: 25, 2: 1})
    specimen.words[0] = 1
    found = hold(bridge, 2, "roof", released=True)
    assert (found.available_kw, specimen.words) == (1, {0: 1, 1: 100, 2: 0})


def test_reactive_power_has_registers_too(wire, hold):
    registers = ", ".join(
        f"{name}: {{address: {address}, type: int16}}"
        for address, name in enumerate(["power", "reactive_power", "setpoint", "reactive_setpoint"])
    )
    bridge, specimen = wire(f"unit: roof, registers: {{{registers}}}", {0: 0, 1: 1, 2: 0, 3: 0})
    assert (hold(bridge, 5, "roof", kvar=2).power_kvar, specimen.words[3]) == (1, 2)


def test_a_register_that_cannot_be_read_back_is_no_fault(wire, hold):
    registers = f"{{{POWER}, setpoint: {{address: 1, type: int16}}, watchdog_s: 600}}"
    bridge, specimen = wire(f"unit: engine, registers: {registers}", {0: 90, 1: 0})
    specimen.unreadable.add(1)
    assert (hold(bridge, 90, "engine").problem, specimen.words[1]) == ("", 90)


def test_a_timer_that_counts_down_in_place_is_fed_in_time(wire, hold, until):
    written = "setpoint: {address: 1, type: int16}, reversion_time: {address: 2, type: uint16}"
    keys = f"unit: van, on_exit: release, reversion_s: 600, registers: {{{POWER}, {written}}}"
    bridge, specimen = wire(keys, {0: 0, 1: 0, 2: 0})
    specimen.physics = lambda _: specimen.words.update({2: 1})
    hold(bridge, -5, "van")
    count = len(specimen.writes)
    until(lambda: len(specimen.writes) > count)
    assert bridge.readings()["van"].problem == ""


@pytest.mark.parametrize(
    ("keys", "words", "value"),
    [
        ({"type": "int16"}, [0x8000], None),
        ({"type": "int16"}, [0xFFFF], -1),
        ({"type": "uint16"}, [0xFFFF], None),
        ({"type": "int32", "word_order": "little"}, [0, 0x8000], None),
        ({"type": "uint32"}, [0xFFFF, 0xFFFF], None),
        ({"type": "int16", "not_available": (0x7FFF, -1)}, [0xFFFF], None),
        ({"type": "uint16", "not_available": ()}, [0xFFFF], 65535),
        ({"type": "float32", "not_available": 0xFF7FFFFF}, [0xFF7F, 0xFFFF], None),
    ],
)
def test_not_available_is_no_number(keys, words, value):
    assert Register(address=0, **keys).decode(words) == value


def test_an_absurd_power_is_unknown(wire, reading):
    keys = "bus: bus, registers: {power: {address: 0, type: int32}}"
    bridge, _ = wire(keys, {0: 0x7FFF, 1: 0xFFFF})
    found = reading(bridge, lambda r: r.online, "bus bus")
    assert (found.power_kw, "cannot be right" in found.problem) == (None, True)
