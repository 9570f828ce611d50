"""What a device truly does when a write is refused, a round is cut short or the bridge is gone."""

import itertools
import struct
import time
from dataclasses import replace

import pytest
from devices.lab_bench import Refusal, Registers
from devices.specimens import agate, battery_704, hybrid_124, inverter

from dal_dispatch.devices import load_devices
from dal_dispatch.devices.client import Client
from dal_dispatch.devices.mapfile import shipped_families


def number(device, address, code):
    """The 32 bits at an address. A code that starts with < has the low word first."""
    order, kind = code
    words = device.words[address], device.words[address + 1]
    return struct.unpack(order + kind, struct.pack(f"{order}HH", *words))[0]


def floats(values):
    return {
        address + offset: word
        for address, value in values.items()
        for offset, word in enumerate(struct.unpack("<HH", struct.pack("<f", value)))
    }


def sma_watts(d):
    return number(d, 40149, ">i") if d.words[40152] == 802 else 0


def victron_watts(d):
    return -struct.unpack(">h", struct.pack(">H", d.words[37]))[0]


def sungrow_watts(d):
    return {0xAA: -1, 0xBB: 1}.get(d.words[13050], 0) * d.words[13051] * (d.words[13049] == 2)


def solaredge_watts(d):
    charge, discharge = (number(d, address, "<f") or 5000 for address in (0xE00E, 0xE010))
    return {3: -charge, 4: discharge}.get(d.words[0xE00D], 0) * (d.words[0xE004] == 4)


# Each family's power as its vendor defines it, and its words under its own control. Those that
# have a mode still hold an order to discharge with 5 kW.
FAMILIES = {
    "sma-sunny-island": (
        sma_watts,
        {30775: 0, 30776: 0, 30845: 0, 30846: 60, 40149: 0, 40150: 5000, 40151: 0, 40152: 803},
    ),
    "victron-multiplus": (victron_watts, {12: 0, 30: 600, 37: 0}),
    "sungrow-sh": (
        sungrow_watts,
        {5213: 0, 5214: 0, 13022: 600, 13049: 4, 13050: 0xBB, 13051: 5000},
    ),
    "solaredge-storedge": (
        solaredge_watts,
        {0xE004: 2, 0xE00B: 3600, 0xE00C: 0, 0xE00D: 4}
        | floats({0xE174: 0, 0xE184: 60, 0xE00E: 3300, 0xE010: 5000}),
    ),
}
MEASURED = "power: {address: 0, type: int16}, soc: {address: 1, type: uint16, scale: 0.01}"
SETPOINT = f"registers: {{{MEASURED}, setpoint: {{address: 2, type: int16}}}}"


@pytest.fixture
def home(case):
    return replace(case, storage=(replace(case.storage[0], charge_kw=5, discharge_kw=5),))


@pytest.fixture
def entry(home, serve, tmp_path):
    """Serves a specimen, and reads the entry of a map for it."""

    def load(specimen, keys="", unit="battery"):
        usual = f"unit: {unit}, host: 127.0.0.1, port: {serve(specimen).port}, modbus_id: 1"
        text = f"devices: [{{{usual}, poll_s: 0.01, timeout_s: 30, {keys}}}]"
        (tmp_path / "map.yaml").write_text(text)
        return load_devices(tmp_path / "map.yaml", home)[0]

    return load


@pytest.fixture
def client(home, entry, stack):
    """Makes a client, which writes only when the test calls it."""

    def make(specimen, keys="", unit="battery", **changes):
        found = {one.id: one for one in home.units}[unit]
        made = Client(entry(specimen, keys, unit), replace(found, **changes))
        stack.callback(made.reset)
        made.read()
        return made

    return make


def after_each_write(specimen, watts):
    """A list that gains the device's power after each write."""
    seen, write = [], specimen.write

    def record(*request):
        write(*request)
        specimen.physics(specimen)
        seen.append(watts(specimen))

    specimen.write = record
    return seen


def assert_every_prefix_is_safe(client, specimen, watts):
    """No write may take the power beyond 0, the old set point and the new one."""
    seen = after_each_write(specimen, watts)
    pairs = itertools.permutations((-5000, -200, 0, 200, 5000), 2)
    for wanted in (-200, *itertools.chain(*pairs)):
        before = watts(specimen)
        seen.clear()
        client.write(wanted / 1e3, at_once=True)
        least, most = min(before, wanted, 0) - 1, max(before, wanted, 0) + 1
        assert all(least <= one <= most for one in seen), (before, wanted, seen)
        assert watts(specimen) == pytest.approx(wanted, abs=1)
    client.write(-0.2, at_once=True)
    seen.clear()
    assert client.leave()
    assert all(-201 <= one <= 1 or one == 1234 for one in seen)  # 1234 W is its own control


@pytest.mark.parametrize("family", shipped_families())
def test_every_prefix_of_a_family_s_round_is_safe(client, family):
    watts, words = FAMILIES[family]
    specimen = Registers(words)
    release = "" if family == "victron-multiplus" else "on_exit: release"
    assert_every_prefix_is_safe(client(specimen, f"family: {family}, {release}"), specimen, watts)


@pytest.mark.parametrize("make", [battery_704, hybrid_124])
def test_every_prefix_of_a_sunspec_round_is_safe(client, make):
    specimen = make()
    assert_every_prefix_is_safe(client(specimen, "on_exit: release"), specimen, lambda d: d.watts)


def test_every_prefix_is_safe_without_an_idle_code_or_a_read_back(client):
    coding = "type: uint16, write_only: true"
    direction = f"direction: {{address: 2, {coding}, charge: 1, discharge: 2}}"
    keys = (
        f"registers: {{{MEASURED}, {direction}, magnitude: {{address: 3, {coding}, scale: 1e-3}}}}"
    )
    specimen = Registers({0: 0, 1: 50, 2: 2, 3: 0})
    assert_every_prefix_is_safe(
        client(specimen, keys), specimen, lambda d: {1: -1, 2: 1}[d.words[2]] * d.words[3]
    )


def refuse(specimen, point, is_refused, code=3):
    write = specimen.write

    def check(function, address, words):
        if address == specimen.address(point) and is_refused(words):
            specimen.refusals += 1
            raise Refusal(code)
        write(function, address, words)

    specimen.write, specimen.refusals = check, 0


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr("dal_dispatch.devices.poller.FIRST_RETRY_S", 0.005)


@pytest.mark.parametrize("code", [3, 6], ids=["illegal value", "busy"])
def test_a_refused_set_point_gives_way_to_the_safe_one(
    drive, hold, reading, until, quick_retries, code
):
    specimen = battery_704()
    refuse(specimen, "704.WSet", lambda words: words[0] >= 0x8000, code)
    bridge = drive(specimen, poll_s=0.1)
    hold(bridge, 4)
    bridge.command({"battery": -4}, valid_s=600)
    reading(bridge, lambda r: "refused" in r.problem)
    seen = set()
    until(lambda: seen.add(bridge.readings()["battery"]) or specimen.refusals > 3)
    assert specimen["704.WSet"] == 0
    assert all("refused" in one.problem and not one.online for one in seen)
    assert hold(bridge, 2).problem == ""


@pytest.mark.parametrize("code", [3, 6], ids=["illegal value", "busy"])
def test_a_device_that_refuses_every_set_point_is_left_to_its_timer(
    drive, hold, until, quick_retries, code
):
    specimen = battery_704()
    bridge = drive(specimen)
    hold(bridge, 4)
    refuse(specimen, "704.WSet", lambda _: True, code)
    bridge.command({"battery": -4}, valid_s=600)
    until(lambda: specimen.refusals)
    specimen.writes.clear()
    until(lambda: specimen.refusals > 5)
    assert specimen.writes == []


def keep(client, specimen, power_kw, rounds=4):
    """Poll with one set point, as if a minute passed between polls. Gives the later writes."""
    client.write(power_kw, at_once=True)
    specimen.writes.clear()
    for _ in range(rounds):
        client._writer.round_s -= 60
        client.write(power_kw)
    return [address for _, address, _ in specimen.writes]


@pytest.mark.parametrize(("keys", "writes"), [("", [2] * 4), ("guard_flash: true", [])])
def test_a_plain_set_point_is_rewritten_unless_flash_is_guarded(client, keys, writes):
    specimen = Registers({0: 0, 1: 50, 2: 0})
    assert keep(client(specimen, f"{SETPOINT}, {keys}"), specimen, 3) == writes


def test_a_rewritten_map_is_never_read_back_and_takes_a_change_at_once(client):
    specimen = Registers({0: 0, 1: 50, 2: 0})
    specimen.discarded.add(2)  # It acts on the register, which always reads 0.
    made = client(specimen, SETPOINT)
    made.write(3)
    time.sleep(0.06)
    made.write(3)
    assert (made.problems()[1:], made.write(4), made.leave()) == ([], True, True)


@pytest.mark.parametrize(("keys", "count"), [("", 0), ("guard_flash: false", 12)])
def test_a_map_with_a_mode_is_rewritten_only_on_request(client, keys, count):
    specimen = Registers(FAMILIES["sungrow-sh"][1])
    made = client(specimen, f"family: sungrow-sh, {keys}")
    assert replace(made.device, guard_flash=None).guards_flash  # as in a bundle of release 1.1.0
    assert len(keep(made, specimen, 3, rounds=6)) == count


def test_a_sunspec_battery_without_a_timer_is_rewritten(client):
    specimen = battery_704({704: {"WSetRvrtTms": None}})
    keep(client(specimen), specimen, 3, rounds=2)
    assert specimen.written() == ["704.WSet", "704.WSetEna"] * 2


@pytest.mark.parametrize(
    ("maker", "keys"), [("SMA", ""), ("SMA Solar Technology AG", ""), ("Acme", "guard_flash: true")]
)
def test_only_the_limit_of_an_sma_inverter_is_repeated(client, maker, keys):
    specimen = inverter(changes={1: {"Mn": maker}})
    made = client(specimen, keys, "roof")
    keep(made, specimen, 3)
    for power_kw in (None, 5):
        made.write(power_kw, at_once=True)
    assert specimen.written() == ["123.WMaxLimPct"] * 6


def test_an_sma_battery_is_written_to_only_for_a_change(client):
    specimen = hybrid_124({1: {"Mn": "SMA"}})
    assert keep(client(specimen), specimen, 3) == []
    assert (specimen["124.InOutWRte_RvrtTms"], specimen["124.OutWRte"]) == (0, 6)


def test_a_kostal_inverter_gets_function_6_for_one_word(client):
    specimen = inverter()
    write = specimen.write

    def kostal(function, address, words):
        if function == 16 and len(words) == 1:
            raise Refusal(2)
        write(function, address, words)

    specimen.write = kostal
    made = client(specimen, unit="roof")
    made.write(3)
    assert (made.read().power_kw, made.problems()) == (3, [])


def test_a_write_is_not_judged_by_what_was_read_before_it(client):
    made = client(inverter(), unit="roof")
    made.write(3)
    time.sleep(0.06)  # longer than the device has to show it
    assert made.problems() == []


def test_the_timer_of_an_agate_with_firmware_12_is_never_started(client):
    specimen = agate(version="V12R02B60D00")
    specimen["704.WSetRvrtTms"] = 30
    made = client(specimen)
    keep(made, specimen, 3)
    assert (specimen["704.WSetRvrtTms"], "704.WSetRvrtTms" in specimen.written()) == (0, False)
    assert "keeps its last set point" in made.problems()[0]


def after_a_kill(specimen):
    specimen.written_s -= 9999
    specimen.physics(specimen)
    return specimen.watts


@pytest.mark.parametrize("power_kw", [None, 6])
@pytest.mark.parametrize(
    ("keys", "fallback_kw", "is_stopped", "watts"),
    [
        ("on_exit: hold", None, False, 0),
        ("", None, False, 8000),
        ("", 3, False, 3000),
        ("safe_kw: 2", 3, False, 2000),
        ("on_exit: release", 3, False, 8000),
        ("", None, True, 0),
        ("", 3, True, 0),
        ("safe_kw: 2, on_exit: release", 3, True, 2000),
    ],
)
def test_an_inverter_is_armed_whether_it_is_curtailed_or_not(
    client, power_kw, keys, fallback_kw, is_stopped, watts
):
    specimen = inverter(701, 704)
    made = client(specimen, keys, "roof", fallback_kw=fallback_kw)
    made.is_stopped = is_stopped
    made.write(power_kw)
    assert made.read().power_kw == (power_kw or 8)
    assert after_a_kill(specimen) == watts
    made.write(7, at_once=True)
    assert (made.leave(), after_a_kill(specimen)) == (True, watts)


def test_an_uncurtailed_inverter_with_a_plain_map_is_armed(client):
    names = ["power", "setpoint", "enable", "reversion_time", "reversion_setpoint"]
    registers = ", ".join(f"{name}: {{address: {n}, type: int16}}" for n, name in enumerate(names))
    specimen = Registers(dict.fromkeys(range(5), 0))
    client(specimen, f"safe_kw: 2, registers: {{{registers}}}", "roof").write(None)
    assert list(specimen.words.values()) == [0, 10, 1, 10, 2]


def test_a_timer_that_would_lift_a_held_limit_is_not_started(client):
    specimen = inverter()
    made = client(specimen, unit="roof", fallback_kw=3)
    made.write(5)
    assert after_a_kill(specimen) == 5000
    assert "keeps its last limit if the bridge dies" in made.problems()[0]
    assert (made.leave(), after_a_kill(specimen)) == (True, 3000)


@pytest.mark.parametrize("family", ["sungrow-sh", "solaredge-storedge"])
def test_a_release_puts_back_the_mode_and_the_limits_of_a_family(client, family):
    specimen = Registers(found := FAMILIES[family][1])
    made = client(specimen, f"family: {family}, on_exit: release")
    made.write(-2)
    assert (made.leave(), specimen.words) == (True, found)


def test_a_device_that_was_found_under_control_is_still_released(client):
    specimen = Registers(FAMILIES["sungrow-sh"][1] | {13049: 2})  # as a killed bridge left it
    made = client(specimen, "family: sungrow-sh, on_exit: release")
    made.write(-2)
    assert made.leave()
    assert [specimen.words[address] for address in (13049, 13050, 13051)] == [0, 0xCC, 0]


STANDING = {"WMaxLimPct": 700, "WMaxLim_Ena": 1}


@pytest.mark.parametrize(
    ("make", "unit"),
    [
        (lambda: inverter(changes={123: STANDING}), "roof"),
        (lambda: hybrid_124({124: {"StorCtl_Mod": 2, "OutWRte": 200, "InWRte": 4000}}), "battery"),
    ],
)
def test_a_release_puts_back_a_sunspec_limit(client, make, unit):
    specimen = make()
    specimen.physics(specimen)
    found = dict(specimen.words)
    made = client(specimen, "on_exit: release", unit)
    made.write(0.5 if unit == "roof" else -3)
    assert made.leave()
    after_a_kill(specimen)
    assert specimen.words == found


@pytest.mark.parametrize("left", [{"WMaxLimPct_RvrtTms": 600}, {"WMaxLimPct": 0}])
def test_a_limit_that_an_earlier_bridge_left_is_not_put_back(client, left):
    specimen = inverter(changes={123: STANDING | left})
    made = client(specimen, unit="roof")
    made.write(3)
    assert (made.leave(), made.read().power_kw) == (True, 8)
