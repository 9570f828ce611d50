"""Reads a SunSpec device, and says how the bridge would drive it. Nothing here writes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from dal_dispatch.devices.modbus import Connection
from dal_dispatch.devices.model import NO_REACTIVE, Device, History, Role, Setpoint
from dal_dispatch.devices.sunspec import measurements, ratings
from dal_dispatch.devices.sunspec.control import Control
from dal_dispatch.devices.sunspec.driver import SunSpecDriver, UnusableError
from dal_dispatch.devices.sunspec.models import INVERTERS, METERS, MPPT
from dal_dispatch.devices.sunspec.scan import Models

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class Use:
    """One role that the device can take, with what was found and its entry for a map."""

    role: Role
    rows: Rows
    entry: Device | None  # None if the bridge could not drive it


@dataclass(frozen=True)
class Survey:
    facts: Rows
    uses: list[Use]


def probe(device: Device) -> Survey:
    """Read a device's facts and its possible roles.

    Raises DeviceError if the device cannot be reached, or does not speak SunSpec.
    """
    connection = Connection(device)
    try:
        models = Models(connection)
        return Survey(list(_facts(models)), [_use(models, device, role) for role in _roles(models)])
    finally:
        connection.close()


def _facts(models: Models) -> Iterator[tuple[str, str]]:
    for title, point in (("maker", "Mn"), ("model", "Md"), ("version", "Vr"), ("serial", "SN")):
        yield title, models.text(point) or "not given"
    yield "models", f"{', '.join(map(str, models.places))}, from address {models.base}"
    active = (*ratings.AC, *ratings.CHARGE, *ratings.DISCHARGE, ratings.WINDOW)
    reactive = (*ratings.INJECTION, *ratings.ABSORPTION)
    rated = [*_values(models, active, "kW"), *_values(models, reactive, "kvar")]
    for text in rated or ["not given"]:
        yield "rating", text
    for text in _values(models, measurements.POWERS, "kW") or ["not given"]:
        yield "power", text
    for name in measurements.SOCS:
        if (percent := models[name]) is not None:
            yield "SoC", f"{percent:g}% in {name}"


def _values(models: Models, names: tuple[str, ...], unit: str) -> list[str]:
    found = {name: models[name] for name in names}
    return [
        f"{watts / 1e3:g} {unit} in {name}" for name, watts in found.items() if watts is not None
    ]


def _roles(models: Models) -> Iterator[Role]:
    present = models.places.keys()
    # An inverter that is merely ready for a battery has model 124 too, with zeros in it.
    stores = (ratings.WINDOW, "124.ChaState", *ratings.CHARGE)
    if present & {713, 802} or any(models[name] for name in stores):
        yield Role.BATTERY
        if all(measurements.dc_inputs(models)):
            yield Role.SOLAR
    elif present & {*INVERTERS, 123, 704}:
        has_setpoint = models.first("704.WSet", "704.WSetPct")
        has_limit = models.first("704.WMaxLimPct", "123.WMaxLimPct")
        yield Role.GENERATOR if has_setpoint and not has_limit else Role.SOLAR
    if present & set(METERS):
        yield Role.METER


def _use(models: Models, device: Device, role: Role) -> Use:
    driver = SunSpecDriver(models, device, role, History())
    status = driver.read()
    source = measurements.format_sum(driver.terms)
    rows = [("lacks", "a measurement of its power")]
    if status.power_kw is not None:
        rows = [("power", f"{status.power_kw:g} kW from {source}")]
    if status.voltage:
        rows.append(("voltage", f"{', '.join(f'{one:.1f}' for one in status.voltage.volts)} V"))
    else:
        rows.append(("lacks", "a measurement of its voltage"))
    serial = models.text("SN")
    is_usable = serial and serial.isascii() and serial.isprintable()
    entry = replace(device, unit=role.name.lower(), serial=serial if is_usable else None)
    if role is Role.METER:
        note = "positive must mean load or import; if it does not, add invert_power: true"
        grid = "for a grid connection, write `unit` and its id in place of `bus`"
        net = "if it also sees solar power, a battery or a charger of the case, add net: true"
        rows += [("check", text) for text in (note, grid, net)]
        return Use(role, rows, replace(entry, unit="", bus="bus"))
    if role is Role.BATTERY:
        rows += _battery_rows(models, driver, status.soc)
    rows += [("problem", f"it {text}") for text in status.problems]
    try:
        control = driver.control()
    except UnusableError as error:
        return Use(role, [*rows, ("lacks", f"it {error}")], entry if role is Role.SOLAR else None)
    rows.append(("set point", _form(driver, control)))
    if control.percent_of and not driver.base_kw(control):
        return Use(role, [*rows, ("lacks", "a rating for the percent; add rating_kw")], entry)
    if math.isinf(status.most_kw):
        rows.append(("lacks", "a rating, so only the case's limits apply"))
    else:
        least_kw = status.least_kw if role is Role.BATTERY else 0
        rows.append(("range", f"{least_kw:g} to {status.most_kw:g} kW"))
    reactive = driver.reactive_control()
    rows.append(
        ("reactive", _form(driver, reactive)) if reactive else ("lacks", f"it {NO_REACTIVE}")
    )
    plan = driver.plan(Setpoint(kw=0.0, safe_kw=0.0, releases=role is Role.SOLAR))
    rows += [("lacks", f"it {text}") for text in plan.problems]
    if plan.watchdog_s:
        holds = role is not Role.SOLAR and control.reversion_value and not plan.problems
        aim = "the safe set point" if holds else "its own control"
        rows.append(("reversion", f"{control.model}.{control.timer} should return it to {aim}"))
        rows.append(
            ("check", "that is unproven until `dal-dispatch commission` has seen it happen")
        )
    return Use(role, rows, entry)


def _battery_rows(models: Models, driver: SunSpecDriver, soc: float | None) -> Rows:
    rows = [("lacks", "a SoC, so the bridge would hold it at 0 kW")]
    if soc is not None:
        rows = [("SoC", f"{100 * soc:g}% from {models.first(*measurements.SOCS)}")]
    if models.places.keys() & {MPPT, 714} and any(name.endswith(".W") for name in driver.terms):
        doubt = "if that power includes solar power or the house, name the battery's in power_point"
        rows.append(("check", doubt))
    return rows


def _form(driver: SunSpecDriver, control: Control) -> str:
    unit = "kvar" if control.percent_of == "VArMax" else "kW"
    if not control.percent_of:
        return control.name
    base = driver.base_kw(control)
    share = f"in percent of {base:g} {unit}" if base else "in percent"
    return f"{control.name}, a limit {share}" if control.is_limit else f"{control.name}, {share}"
