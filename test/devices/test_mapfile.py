import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.shipped import shipped_path
from dal_dispatch.devices import Device, Register, load_devices, write_devices
from dal_dispatch.errors import InputError

EXAMPLE = shipped_path("config/devices/pge69.yaml")


@pytest.fixture
def problems(case, tmp_path):
    def read(text):
        path = tmp_path / "map.yaml"
        path.write_text(text)
        with pytest.raises(InputError) as caught:
            load_devices(path, case)
        return [problem.removeprefix(f"{path}:") for problem in caught.value.problems]

    return read


def test_the_example_fits_its_case_and_stays_on_loopback():
    battery, generator, plain = devices = load_devices(EXAMPLE, load_case("pge69"))
    assert {device.host for device in devices} == {"127.0.0.1"}
    assert battery == Device(unit="battery7", host="127.0.0.1", port=15020)
    assert (generator.modbus_id, generator.safe_kw, generator.serial) == (2, 50, "GEN-0008")
    assert plain.registers.power == Register(
        address=0, type="int32", scale=-0.001, word_order="little", table="input"
    )


def test_a_written_map_reads_back(tmp_path):
    odd = Device(unit="null", host="::1", serial="007", tolerance_kw=1e-5, safe_kw=0.0)
    for devices in ((*load_devices(EXAMPLE), odd), ()):
        write_devices(devices, tmp_path / "map.yaml")
        assert load_devices(tmp_path / "map.yaml") == devices


def test_all_problems_come_at_once_by_line(problems):
    assert problems(
        "format: 1\n"
        "devices:\n"
        "  - unit: batery\n"
        "    host: 127.0.0.1:502\n"
        "    port: 70000\n"
        "    pol_s: 1\n"
        "  - unit: engine\n"
        "    safe_kw: 0\n"
    ) == [
        "3: device batery: the case has no battery or generator of this name."
        " Did you mean battery?",
        "4: device batery: host is '127.0.0.1:502'."
        " Write a name or an IP address alone, and the port as `port`.",
        "5: device batery: port is 70000. Use a value from 1 to 65535.",
        "6: device batery: unknown key 'pol_s'. Did you mean poll_s?",
        "7: device engine: host is missing. Add it.",
        "8: device engine: safe_kw is 0. Keep to the unit's range, 40 to 400 kW.",
    ]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{unit: battery, host: localhost, port: 1}", "already has a device"),
        ("{unit: spare, host: 127.0.0.1}", "device battery is also modbus_id 1 at 127.0.0.1:502"),
        ("{unit: spare, host: localhost, port: x}", "port is 'x', not a number"),
        ("{unit: roof, host: localhost, port: 1}", "no battery or generator"),
        ("{unit: spare, host: 127.0.0.010}", "host is '127.0.0.010'"),
        ("{unit: spare, host: localhost, port: 1, poll_s: 8}", "at least twice poll_s"),
        ("{unit: spare, host: localhost, port: 1, reversion_s: 0}", "from 1 to 3600"),
        ("{unit: spare, host: localhost, port: 1, safe_kw: nan}", "not a number"),
        ("spare", "Write a mapping"),
    ],
)
def test_one_mistake_in_a_device_gives_one_message(problems, entry, message):
    (problem,) = problems(f"devices:\n- {{unit: battery, host: localhost}}\n- {entry}\n")
    assert problem.startswith("3: device ")
    assert message in problem


@pytest.mark.parametrize(
    ("name", "register", "message"),
    [
        ("setpoint", "{address: 0, type: uint16}", "cannot hold -80 to 100 kW as uint16"),
        ("setpoint", "{address: 0, type: int16, scale: 0.001}", "cannot hold"),
        ("setpoint", "{address: 0, type: int16, scale: 0}", "has a scale of 0"),
        ("setpoint", "{address: 0, type: int16, table: input}", "read-only"),
        ("setpoint", "{address: 400001, type: int16}", "address on the wire"),
        ("setpoint", "{address: 0, type: int32}", "power overlaps setpoint"),
        ("setpoint", "{address: 0, type: int6}", "Did you mean int16?"),
        ("soc", "", "need a soc register"),
        ("reversion_time", "{address: 5, type: uint16, scale: 60}", "cannot hold 10 s"),
        ("reversion_setpoint", "{address: 5, type: int16}", "without reversion_time"),
    ],
)
def test_one_mistake_in_a_register_gives_one_message(problems, name, register, message):
    sound = enumerate(["setpoint", "power", "soc"])
    registers = {key: f"{{address: {n}, type: int16}}" for n, key in sound} | {name: register}
    lines = "".join(f"    {key}: {value}\n" for key, value in registers.items())
    (problem,) = problems(f"devices:\n- unit: battery\n  host: localhost\n  registers:\n{lines}")
    assert message in problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a device map"),
        ("buses: []\nhorizon: 4", "not a device map"),
        ("format: 2\ndevices: [x]", "Upgrade dal_dispatch"),
        ("format: 1", "devices is missing"),
    ],
)
def test_another_kind_of_file_is_refused(problems, text, message):
    (problem,) = problems(text)
    assert message in problem
