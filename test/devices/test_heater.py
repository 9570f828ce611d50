"""A heat pump behind a plain register map."""

from dataclasses import replace

import pytest

from dal_dispatch.case.slice import slices_of
from dal_dispatch.devices import Device, Emulator, loopback_devices
from dal_dispatch.devices.limits import Limiter
from dal_dispatch.devices.model import Status
from dal_dispatch.devices.register_checks import register_unit_faults
from dal_dispatch.devices.register_map import RegisterMap
from dal_dispatch.devices.registers import Register
from dal_dispatch.devices.rig import Rig
from dal_dispatch.messages import Commands
from dal_dispatch.ros.wire.plausibility import validate_readings
from dal_dispatch.units.thermal_load import ThermalLoad

TANK = ThermalLoad(
    id="tank", bus="bus", max_kw=3, cop=3, kwh_per_kelvin=0.002, min_c=40, max_c=60, initial_c=45
)
REGISTERS = RegisterMap(
    power=Register(address=0, type="uint16", scale=-0.001, table="input"),
    temperature=Register(address=1, type="int16", scale=0.1, table="input"),
    magnitude=Register(address=10, type="uint16", scale=0.001),
)


def test_a_rig_drives_it_and_reads_its_temperature(case, stack, until):
    case = replace(case, thermal_loads=(TANK,))
    port, part = loopback_devices(case)[0].port, slices_of(case)["all"]
    device = Device(unit="tank", host="127.0.0.1", port=port, poll_s=0.01, registers=REGISTERS)
    emulator = stack.enter_context(Emulator(case, [device]))
    rig = Rig(part, [device])
    stack.callback(rig.close)
    rig.command(Commands(subsystem="all", run=1, step=1, valid_s=600, setpoint_kw={"tank": -0.5}))

    def celsius():
        found = rig.readings()
        return found and found.unit_state.get("tank", {}).get("temperature_c")

    until(lambda: (found := rig.readings()) and found.power_kw.get("tank") == -0.5)
    began_c = celsius()
    until(lambda: celsius() > began_c)
    validate_readings(rig.readings(), part)

    with emulator.lock:
        emulator.banks["tank"].machine.temperature_c = 3000.0
    until(lambda: "cannot be right" in rig.problems().get("tank", ""))
    assert rig.readings().unit_state == {}


def test_the_bridge_stops_it_at_max_c_and_does_not_chatter():
    limiter = Limiter(TANK)
    cut_kw = [limiter.limit(-2, Status(temperature_c=c))[0] for c in (59.8, 60, 59.8, 59.4, None)]
    assert cut_kw == [-2, 0, 0, -2, -2]


@pytest.mark.parametrize(("unit", "count"), [("tank", 0), ("van", 1)])
def test_only_a_thermal_load_has_a_temperature(case, unit, count):
    units = {one.id: one for one in (*case.units, TANK)}
    faults = register_unit_faults(Device(unit=unit, host="localhost"), REGISTERS, units[unit])
    assert len(list(faults)) == count
