"""How the bridge treats devices and gateways of the lab bench."""

from dataclasses import replace

import pytest
from devices.specimens import agate, battery_704, hybrid_124, meter

from dal_dispatch.devices.client import Client


def test_a_device_that_is_still_settling_is_not_written_to_again(drive, reading, until):
    specimen, reads = battery_704(), []
    bridge = drive(specimen)
    reading(bridge, lambda r: r.settled)
    specimen.physics, specimen.writes = reads.append, []  # Its power never moves.
    bridge.command({"battery": 50}, valid_s=600)
    until(lambda: len(reads) > 40)
    assert specimen.written() == ["704.WSetRvrtTms", "704.WSet", "704.WSetEna"]


def test_the_timer_is_armed_first_and_the_switch_set_last(drive, reading):
    specimen = battery_704({704: {"WSetMod": 0, "WSetPct": 0, "WSetPct_SF": 0}})
    reading(drive(specimen, safe_kw=5), lambda r: r.settled)
    order = ["WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms", "WSet", "WSetMod", "WSetEna"]
    assert specimen.written() == [f"704.{name}" for name in order]


def test_a_watchdog_is_fed(drive, hold, until):
    specimen = hybrid_124()
    hold(drive(specimen, reversion_s=1), 20)
    rounds = specimen.written().count("124.OutWRte")
    until(lambda: specimen.written().count("124.OutWRte") > rounds)


@pytest.mark.parametrize(
    ("point", "problem", "unsafe"),
    [
        (
            "704.WSet",
            "does not keep 704.WSet, which reads 7000 after a write of 20000",
            ("battery",),
        ),
        ("704.WSetRvrtTms", "may not revert if the bridge dies: it does not keep 704.WSetRvrt", ()),
    ],
)
def test_a_discarded_write_is_reported(drive, reading, point, problem, unsafe):
    specimen = battery_704({704: {"WSet": 700}})
    specimen.discarded.add(specimen.address(point))
    bridge = drive(specimen)
    bridge.command({"battery": 20}, valid_s=600)
    reading(bridge, lambda r: problem in r.problem)
    assert bridge.close(timeout_s=60) == unsafe


def test_a_timer_that_only_counts_is_found_out_by_an_outage(case, serve, device, stack):
    gateway = serve(agate(), battery_704())
    for modbus_id, is_found_out in ((1, True), (2, False)):
        client = Client(device(port=gateway.port, modbus_id=modbus_id), case.storage[0])
        stack.callback(client.reset)
        client.read()
        client.write(30)
        client._writer.round_s -= 9999
        gateway.devices[modbus_id].written_s -= 9999
        client.read()
        assert any("does not revert" in text for text in client.problems()) == is_found_out


def test_a_device_without_function_16_gets_function_6(drive, hold):
    specimen = battery_704()
    specimen.functions.remove(16)
    assert hold(drive(specimen), -20).power_kw == -20


def test_bridges_share_a_connection_that_a_silent_device_does_not_spoil(
    serve, device, connect, hold, reading
):
    silent = meter()
    silent.is_silent = True
    one = device(port=serve(battery_704(), battery_704(), silent).port, timeout_s=0.2)
    first, second = connect(one), connect(replace(one, unit="spare", modbus_id=2))
    third = connect(replace(one, unit="mains", modbus_id=3))
    reading(third, lambda r: "no valid answer" in r.problem, "mains")
    assert (hold(first, 10).power_kw, hold(second, -10, "spare").power_kw) == (10, -10)
    first.close(timeout_s=60)
    assert hold(second, 30, "spare").power_kw == 30


@pytest.mark.parametrize(
    ("unit", "own", "connections"),
    [("spare", None, 2), ("spare", False, 1), ("van", None, 1), ("van", True, 2)],
)
def test_batteries_and_generators_get_connections_of_their_own(
    serve, device, connect, hold, unit, own, connections
):
    gateway = serve(battery_704(), battery_704())
    one = device(port=gateway.port)
    hold(connect(one), -10)
    hold(connect(replace(one, unit=unit, modbus_id=2, own_connection=own)), -10, unit)
    assert gateway.accepted == connections


def test_batteries_share_a_connection_if_the_gateway_takes_no_second(serve, device, connect, hold):
    one = device(port=serve(battery_704(), battery_704(), most_connections=1).port)
    first = connect(one)
    hold(first, 10)
    assert hold(connect(replace(one, unit="spare", modbus_id=2)), 20, "spare").power_kw == 20
    assert hold(first, 30).power_kw == 30
