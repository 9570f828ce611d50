"""Commands in and readings out, with the devices of the lab bench."""

from dataclasses import replace

import pytest
from devices.specimens import battery_704, inverter, meter

from dal_dispatch.case.slice import slices_of
from dal_dispatch.devices.rig import Rig
from dal_dispatch.messages import Commands


@pytest.fixture
def site(case, serve, device, stack, until):
    """A rig of a battery, an inverter and two meters. Gives its gateway, and a way to step it."""
    gateway = serve(battery_704(), inverter(), meter(watts=3000), meter(211))
    one = device(port=gateway.port, settle_s=1)
    others = [{"unit": "roof"}, {"unit": "mains"}, {"unit": "", "bus": "bus"}]
    devices = [one, *(replace(one, modbus_id=id, **keys) for id, keys in enumerate(others, 2))]
    rig = Rig(slices_of(case)["all"], devices)
    stack.callback(rig.close)

    def step(number, condition=lambda _: True, **commands):
        rig.command(Commands(subsystem="all", run=1, step=number, valid_s=600, **commands))
        return until(lambda: (r := rig.readings()) and r.step == number and condition(r) and r)

    return gateway, step


def test_every_kind_of_device_feeds_the_readings(site):
    _, step = site
    curtailed = step(1, setpoint_kw={"battery": -20, "roof": 3, "mains": 99, "engine": 50})
    assert curtailed.power_kw == {"battery": -20, "roof": 3, "mains": 3}
    assert (curtailed.load_kw, curtailed.soc) == ({"bus": 4.2}, {"battery": 0.555})
    assert (curtailed.available_kw, curtailed.curtailed) == ({}, ["roof"])
    released = step(2, setpoint_kw={"roof": 3}, released=["roof"])
    assert (released.available_kw, released.curtailed) == ({"roof": 8}, [])
    assert released.power_kw["battery"] == 0


def test_what_is_not_known_is_never_zero(site):
    gateway, step = site
    step(1, setpoint_kw={"battery": 10})
    with gateway.lock:
        battery = gateway.devices[1]
        battery.physics = lambda _: battery.words.update({battery.address("701.W"): 0x8000})
        gateway.devices = {1: battery}
    found = step(1, lambda r: not (r.power_kw or r.load_kw), setpoint_kw={"battery": 10})
    assert (found.unknown, found.offline) == (["battery", "roof", "mains"], ["roof"])
    assert (found.unreachable, found.unknown_load, found.power_kvar) == (
        ["roof"],
        ["bus"],
        {"battery": 0},
    )
