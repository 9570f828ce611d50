"""pandapower's transformers as MATPOWER's branches, with their taps where the file has them."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from dal_dispatch.importers.network import Notes
from dal_dispatch.importers.pandapower.frames import Row
from dal_dispatch.units.connection import Connection

WINDINGS = ("hv", "mv", "lv")


class Transformer(NamedTuple):
    """Per unit on 1 MVA: an ideal transformer, and behind it a pi section."""

    ratio: float
    shift_deg: float
    impedance: complex
    idle_mva: complex  # what iron losses and magnetisation draw at 1 p.u.


def two_windings(row: Row, hv_kv: float, lv_kv: float, notes: Notes) -> Transformer:
    """From the high voltage side, between buses of those nominal voltages."""
    mva, parallel = row.positive("sn_mva"), row.positive("parallel", 1)
    taps = _taps(row, notes)
    return _referred(
        row.positive("vn_hv_kv", hv_kv) / hv_kv * taps["hv"],
        row.positive("vn_lv_kv") / lv_kv * taps["lv"],
        row.number("shift_degree", 0),
        _short_circuit(row, "") / mva / parallel,
        _idle_mva(row, mva) * parallel,
    )


def connections_of(row: Row, *, is_low_voltage: bool) -> tuple[Connection, Connection]:
    """Its vector group as two windings. One without a ground acts as a delta does.

    Without a vector group, a transformer that feeds low voltage or shifts like one is a Dyn.
    """
    usual = "dyn" if is_low_voltage or row.number("shift_degree", 0) % 60 == 30 else "ynyn"
    group = row.text("vector_group").lower().rstrip("0123456789") or usual
    return "wye" if group[1:2] == "n" else "delta", "wye" if group.endswith("n") else "delta"


def zero_impedance(row: Row, model: Transformer) -> complex | None:
    """What a zero-sequence current meets at the grounded side, by pandapower's T model."""
    positive = _short_circuit(row, "")
    if not row.number("vk0_percent", 0) or not positive:
        return None
    size, real = row.number("vk0_percent"), row.number("vkr0_percent", 0)
    zero = complex(real, math.sqrt(max(size**2 - real**2, 0))) / 100
    angle = complex(row.number("mag0_rx", 0), 1)
    core = abs(zero) * row.number("mag0_percent", 0) / 100 * angle / abs(angle)
    high = zero * row.number("si0_hv_partial", 0.9)
    match row.text("vector_group").lower().rstrip("0123456789") if core else "":
        case "dyn":
            zero = zero - high + high * core / (high + core)
        case "ynd":
            zero = high + (zero - high) * core / (zero - high + core)
        case "yyn":
            zero = zero - high + core
    return model.impedance * zero / positive


def winding(row: Row, side: str, bus_kv: float, notes: Notes) -> Transformer:
    """One arm of a three-winding transformer, from its bus to the star point."""
    mva = [row.positive(f"sn_{name}_mva") for name in WINDINGS]
    # Measured between this winding and the next, on the smaller of their ratings.
    pairs = [
        _short_circuit(row, f"_{name}") / min(mva[n], mva[(n + 1) % 3])
        for n, name in enumerate(WINDINGS)
    ]
    outer, inner = complex(row.positive(f"vn_{side}_kv", bus_kv) / bus_kv), complex(1)
    if row.flag("tap_at_star_point", False):
        inner /= _taps(row, notes)[side]
    else:
        outer *= _taps(row, notes)[side]
    return _referred(
        outer,
        inner,
        -row.number(f"shift_{side}_degree", 0),
        sum(pairs) / 2 - pairs[(WINDINGS.index(side) + 1) % 3],
        _idle_mva(row, mva[0]) if side == (row.text("loss_side") or "hv") else 0,
    )


def _referred(
    near: complex, far: complex, shift_deg: float, impedance: complex, idle_mva: complex
) -> Transformer:
    """From each winding's voltage per unit of its bus, and elements on the windings' own base."""
    ratio, angle = cmath.polar(near / far)
    turns = abs(far) ** 2
    # pandapower has the shunt element in the middle. This factor makes a pi section of that T.
    to_pi = (1 + impedance * idle_mva.conjugate() / 4) or 1
    impedance, idle_mva = impedance * to_pi * turns, idle_mva / to_pi.conjugate() / turns
    return Transformer(ratio, shift_deg + math.degrees(angle), impedance, idle_mva)


def _taps(row: Row, notes: Notes) -> dict[str, complex]:
    """The factor by which tap changers move each winding's voltage."""
    factors = dict.fromkeys(WINDINGS, complex(1))
    for tap in ("tap", "tap2"):
        side = row.text(f"{tap}_side")
        if side in factors and row.has(f"{tap}_pos"):
            factor = _tap(row, tap, notes)
            if not 0.1 < abs(factor) < 10:
                raise row.error(
                    f"{tap}_pos multiplies the voltage by {abs(factor):g}."
                    f" Correct it or {tap}_step_percent."
                )
            factors[side] *= factor
    return factors


def _tap(row: Row, tap: str, notes: Notes) -> complex:
    if tap == "tap" and row.has("voltage_ratio"):  # from its characteristic table
        return cmath.rect(row.number("voltage_ratio"), math.radians(row.number("angle_deg", 0)))
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral", row.number(f"{tap}_pos"))
    size = steps * row.number(f"{tap}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0))
    kind = row.text(f"{tap}_changer_type")
    if f"{tap}_changer_type" not in row.values:  # before pandapower 3
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter", False) else "Ratio"
    if kind == "Ideal":
        return cmath.rect(1, steps * angle or 2 * math.asin(max(min(size / 2, 1), -1)))
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(size, angle)
    if size:
        notes.add(f"As in pandapower, taps without a {tap}_changer_type are neutral", row.id)
    return 1


def at_its_step(row: Row, characteristics: list[Row], step_column: str) -> Row | None:
    """The row with the values that its characteristic table gives for its present step."""
    wanted = row.text("id_characteristic_table"), row.text(step_column)
    for entry in characteristics:
        if (entry.text("id_characteristic"), entry.text("step")) == wanted:
            given = {column: value for column, value in entry.values.items() if entry.has(column)}
            return replace(row, values=row.values | given)
    return None


def _idle_mva(row: Row, mva: float) -> complex:
    iron_mw, total_mva = row.number("pfe_kw", 0) / 1000, row.number("i0_percent", 0) / 100 * mva
    return complex(iron_mw, math.sqrt(max(total_mva**2 - iron_mw**2, 0)))


def _short_circuit(row: Row, side: str) -> complex:
    """Per unit on the transformer's rating."""
    size, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    return complex(real, math.copysign(math.sqrt(max(size**2 - real**2, 0)), size)) / 100
