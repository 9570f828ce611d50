"""A street's sites as real processes, judged by the power flow that their devices are on."""

import time
from dataclasses import replace

import pytest
from processes import split, wait_for

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.writer import write_case
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.devices import Device, Emulator, loopback_devices, write_devices
from dal_dispatch.devices.emulation.events import Event
from dal_dispatch.devices.emulation.log import Extremes

SPEED = 90  # steps of ten seconds


@pytest.fixture
def street(tmp_path):
    """The street's inverters and charge points on a power flow. Two sites share them."""
    subsystems = {"head": ("mv", "lv", "a", "b"), "tail": ("c",)}
    case = replace(load_case("street_noon"), subsystems=subsystems, storage=(), horizon=1)
    port = loopback_devices(load_case("street_noon"))[0].port
    link = {"host": "127.0.0.1", "port": port, "settle_s": 0.6, "reversion_s": 2}
    devices = [Device(unit=unit.id, modbus_id=n, **link) for n, unit in enumerate(case.units, 1)]
    write_case(case, tmp_path / "case")
    write_devices(devices, tmp_path / "map.yaml")
    with Emulator(case, devices, 50, power_flow=True) as emulator:
        yield emulator


def wait_until_it_keeps_its_limits(street, least_export_kw):
    """Wait for a second in which the true street is within its limits, and still exports."""
    since_s = time.monotonic()

    def has_lasted():
        nonlocal since_s
        flow = Extremes.of(street.flow)
        is_within = flow.highest_loading <= 1.02 and flow.highest_voltage_pu <= 1.053
        if not (is_within and -flow.import_kw >= least_export_kw):
            since_s = time.monotonic()
        return time.monotonic() - since_s > 1

    wait_for(has_lasted)


def test_the_true_street_keeps_its_limits_and_a_dead_site_s_inverter_falls_back(
    street, start, domain, tmp_path
):
    flags = [
        "--devices",
        tmp_path / "map.yaml",
        "--speed",
        SPEED,
        "--replan-s",
        1,
        "--domain-id",
        domain,
    ]
    bundles = split(tmp_path / "case", tmp_path / "bundles", "--field", *flags)
    sites = {name: start("node", bundles / name, "--out", name) for name in ("head", "tail")}
    inverter = street.banks["pv_c"].machine
    car = street.banks["ev_c"].machine
    # Only the sites ask for reactive power.
    wait_for(lambda: inverter.power_kvar < -0.5 and inverter.power_kw > 24 and car.power_kw < -10)

    with street.lock:
        for name in ("ev_a", "ev_b", "ev_c"):
            Event(0, name, "leaves").apply(street.banks[name])
    wait_for(lambda: Extremes.of(street.flow).highest_voltage_pu > 1.06)
    wait_until_it_keeps_its_limits(street, least_export_kw=0.75 * 39)

    sites["tail"].kill()
    fallback = read_bundle(bundles / "tail").case.solar[0].fallback_kw, 0
    wait_for(lambda: (inverter.power_kw, inverter.power_kvar) == pytest.approx(fallback, abs=0.01))
