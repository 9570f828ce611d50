"""A charger whose register map tells whether a car is plugged in."""

from dataclasses import replace

import pytest

from dal_dispatch.case.slice import slices_of
from dal_dispatch.devices import Device, Emulator, load_devices, loopback_devices, write_devices
from dal_dispatch.devices.register_checks import register_faults, register_unit_faults
from dal_dispatch.devices.register_map import Plug, RegisterMap
from dal_dispatch.devices.registers import Register
from dal_dispatch.devices.rig import Rig
from dal_dispatch.ros.wire.plausibility import validate_readings

PLUG = Plug(address=1, type="uint16", table="input", unplugged=(0, 1, 3))
REGISTERS = RegisterMap(
    power=Register(address=0, type="uint16", scale=-0.001, table="input"),
    plug=PLUG,
    magnitude=Register(address=10, type="uint16", scale=0.001),
)
CHARGER = Device(unit="van", host="127.0.0.1", poll_s=0.01, registers=REGISTERS)


def test_a_rig_reports_a_car_that_leaves_until_it_is_seen_again(case, stack, until, monkeypatch):
    device, part = replace(CHARGER, port=loopback_devices(case)[0].port), slices_of(case)["all"]
    emulator = stack.enter_context(Emulator(case, [device]))
    rig = Rig(part, [device])
    stack.callback(rig.close)
    until(rig.readings)
    assert not rig.readings().unplugged

    def show(has_vehicle):
        with emulator.lock:
            emulator.banks["van"].machine.has_vehicle = has_vehicle

    show(False)
    until(lambda: rig.readings().unplugged == ["van"])
    validate_readings(rig.readings(), part)
    with monkeypatch.context() as patch:  # the register says "not available"
        patch.setattr(emulator.banks["van"], "_plug_code", lambda: None)
        until(lambda: "whether a car" in rig.problems().get("van", ""))
        assert rig.readings().unplugged == ["van"]
    show(True)
    until(lambda: not rig.readings().unplugged)


def test_it_survives_a_map_file(case, tmp_path):
    write_devices([CHARGER], tmp_path / "map.yaml")
    assert load_devices(tmp_path / "map.yaml", case) == (CHARGER,)


def test_only_a_flexible_load_has_a_plug(case):
    (engine,) = case.generators
    faults = register_unit_faults(CHARGER, REGISTERS, engine)
    assert any("plug is for a flexible load" in message for _, message in faults)


@pytest.mark.parametrize("changes", [{"unplugged": ()}, {"unplugged": (-1,)}, {"scale": 0.1}])
def test_codes_that_can_never_be_read_are_refused(changes):
    ((place, _),) = register_faults(CHARGER, replace(REGISTERS, plug=replace(PLUG, **changes)))
    assert place == ("registers", "plug")
