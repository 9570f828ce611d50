"""Loads, units and costs of a pandapower network."""

import math
from dataclasses import replace
from datetime import date, timedelta
from itertools import accumulate
from pathlib import Path

from dal_dispatch.importers.costs import U, with_reactive_range
from dal_dispatch.importers.network import Load, Network, Piecewise, Polynomial, Supply, tidy
from dal_dispatch.importers.pandapower import topology
from dal_dispatch.importers.pandapower.frames import Row, read_tables
from dal_dispatch.importers.pandapower.simbench import DEFAULT_DAYS, SimBenchProfiles
from dal_dispatch.importers.pandapower.version1 import COST_TABLES
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage

# Table -> (columns of active power, columns of reactive power), for balanced consumers.
_WARD = ("ps_mw", "pz_mw"), ("qs_mvar", "qz_mvar")
_CONSUMERS = {"load": (("p_mw",), ("q_mvar",)), "ward": _WARD, "xward": _WARD}
_COSTS = ("poly_cost", "pwl_cost")
_KNOWN = (*topology.TABLES, *topology.CHARACTERISTICS.values(), *_COSTS, "dtypes")


def read_pandapower(path: Path, first_day: date | None = None, days: int = DEFAULT_DAYS) -> Network:
    """The network, with that many days of its profiles if it has any."""
    return _Reader(path, first_day, days).read()


class _Reader:
    def __init__(self, path: Path, first_day: date | None, days: int) -> None:
        self.tables = read_tables(path)
        self.network = Network(path)
        self.note = self.network.notes.add
        self.topology = topology.Topology(self.tables, self.network)
        self.profiles = SimBenchProfiles(self.tables, first_day, days)
        self.costs = {
            row.text("et") + row.text("element"): row
            for table in _COSTS
            for row in self.tables.rows(table)
            if row.text("power_type") != "q"
        }

    def read(self) -> Network:
        readers = dict.fromkeys(_CONSUMERS, self._consumer) | {
            "asymmetric_load": self._asymmetric,
            "asymmetric_sgen": self._asymmetric,
            "motor": self._motor,
            "ext_grid": self._ext_grid,
            "gen": self._gen,
            "sgen": self._sgen,
            "storage": self._storage,
        }
        for table, read_row in readers.items():
            for row in self.topology.in_service(table, "bus"):
                read_row(row)
        for name in self.tables.names():
            known = name in (*readers, *_KNOWN) or name.endswith("geodata")
            if known or name.startswith(("res_", "_")) or not self.tables.frame(name).data:
                continue
            if name in COST_TABLES:
                self.note(
                    "Costs are left out, as their sign differs among releases of pandapower 1"
                )
            else:
                self.note("Left out, as a case has no place for these tables", name)
        if len(profiles := self.profiles.used()):
            self.note(self.profiles.note)
            self.network.profiles = profiles
            self.network.step_minutes = self.profiles.step / timedelta(minutes=1)
        return self.network

    def _profile(self, row: Row) -> str | None:
        name = self.profiles.of(row)
        if name is None and row.text("profile"):
            self.note("Constant, as the file does not hold the profile that they name", row.id)
        return name

    def _load(self, row: Row, mw: float, mvar: float, profile: str | None = None) -> None:
        scale = 1000 * row.number("scaling", 1)
        kvar_profile = profile and (self.profiles.of(row, reactive=True) or profile)
        load = Load(self.topology.node(row), scale * mw, scale * mvar, profile, kvar_profile)
        self.network.loads.append(load)

    def _consumer(self, row: Row) -> None:
        active, reactive = _CONSUMERS[row.table]
        follows_voltage = any(c.startswith("const_") and row.number(c, 0) for c in row.values)
        if row.table != "load" or follows_voltage:
            self.note("Taken as loads at nominal voltage", row.id)
        if row.table == "xward":
            self.note("The voltage source of an extended ward is left out", row.id)
        if row.flag("controllable", False):
            self.note("Controllable loads are fixed at p_mw, and their costs left out", row.id)
        mw = sum(row.number(column) for column in active)
        mvar = sum(row.number(column, 0) for column in reactive)
        self._load(row, mw, mvar, self._profile(row))

    def _asymmetric(self, row: Row) -> None:
        """A load on each phase. In a delta, pandapower's phase a lies between a and b."""
        scale = 1000 * row.number("scaling", 1)
        if row.table == "asymmetric_sgen":
            self.note("Asymmetric static generators are negative loads, never curtailed", row.id)
            scale = -scale
        phases = ("ab", "bc", "ca") if row.text("type") == "delta" else "abc"
        for phase in phases:
            kw, kvar = row.number(f"p_{phase[0]}_mw", 0), row.number(f"q_{phase[0]}_mvar", 0)
            if kw or kvar:
                bus = self.topology.node(row)
                self.network.loads.append(
                    Load(bus, scale * kw, scale * kvar, phase=phase, id=row.id)
                )

    def _motor(self, row: Row) -> None:
        loading = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
        mw = row.number("pn_mech_mw") * loading
        self._load(row, mw, mw * math.tan(math.acos(min(row.positive("cos_phi", 1), 1))))

    def _supply(self, row: Row, low_mw: float, high_mw: float, *, slack: bool = False) -> None:
        if low_mw > high_mw or math.inf in (low_mw, -high_mw):
            raise row.error(
                f"it runs from {low_mw:g} to {high_mw:g} MW. Correct min_p_mw or max_p_mw."
            )
        open_mvar = 0.0 if row.table == "sgen" else math.inf
        if row.table == "sgen" and not _has_reactive_range(row):
            self._load(row, 0, -row.number("q_mvar", 0))
        supply = Supply(
            id=row.id,
            bus=self.topology.node(row),
            min_kw=1000 * low_mw,
            max_kw=1000 * high_mw,
            cost=self._cost(row),
            slack=slack,
            voltage_pu=row.number("vm_pu", 1),
            angle_deg=row.number("va_degree", 0),
            min_kvar=1000 * row.number("min_q_mvar", -open_mvar),
            max_kvar=1000 * row.number("max_q_mvar", open_mvar),
            rating_kva=_rating_kva(row),
            zero_impedance=_zero_impedance(row),
        )
        self.network.supplies.append(supply)

    def _ext_grid(self, row: Row) -> None:
        limits = row.number("min_p_mw", -math.inf), row.number("max_p_mw", math.inf)
        self._supply(row, *limits, slack=True)

    def _gen(self, row: Row) -> None:
        if row.flag("slack", False):
            self._ext_grid(row)
        elif row.flag("controllable", True):
            self._dispatchable(row)
        else:
            self.note("Generators that are not controllable run at p_mw", row.id)
            mw = row.number("p_mw") * row.number("scaling", 1)
            self._supply(row, mw, mw)

    def _dispatchable(self, row: Row) -> None:
        mw = row.number("p_mw") * row.number("scaling", 1)
        if not row.has("max_p_mw"):
            self.note("Generators without max_p_mw run up to the larger of sn_mva and p_mw", row.id)
        if row.text("profile"):
            self.note("Dispatched freely, not by their profile", row.id)
        high = row.number("max_p_mw", max(row.number("sn_mva", 0), mw))
        self._supply(row, row.number("min_p_mw", min(mw, high, 0)), high)

    def _sgen(self, row: Row) -> None:
        if row.flag("controllable", False):
            self._dispatchable(row)
            return
        kw, profile = 1000 * row.number("p_mw") * row.number("scaling", 1), self._profile(row)
        draws = kw < 0 or (profile and self.profiles.used().columns[profile].min() < 0)
        if draws:
            self.note("Static generators that draw power at times are loads", row.id)
            self._load(row, -row.number("p_mw"), -row.number("q_mvar", 0), profile)
            return
        self.note(
            "Static generators that are not controllable are solar units, whatever drives them:"
            " free to run and to curtail"
        )
        bus = self.topology.node(row)
        solar = Solar(id=row.id, bus=bus, peak_kw=tidy(kw), profile=profile)
        self.network.solar.append(self._with_reactive(solar, row, 1, kw))

    def _with_reactive(self, unit: U, row: Row, sign: int, size_kw: float) -> U:
        """With its reactive range if it has one. Otherwise q_mvar joins the load of its bus."""
        if not _has_reactive_range(row):
            if mvar := row.number("q_mvar", 0):
                self.note("Without a reactive range, q_mvar is part of the bus's load", row.id)
                self._load(row, 0, -sign * mvar)
            return unit
        rating_kva = _rating_kva(row) if _rating_kva(row) >= size_kw else math.inf
        most = size_kw if math.isinf(rating_kva) else rating_kva
        ends = [sign * 1000 * row.number(column, 0) for column in ("min_q_mvar", "max_q_mvar")]
        least, most = (math.copysign(most, q) if math.isinf(q) else q for q in ends[::sign])
        return with_reactive_range(unit, least, most, rating_kva, self.network.notes)

    def _storage(self, row: Row) -> None:
        """pandapower counts a battery as a consumer: its power is positive while it charges."""
        if not 0 < (mwh := row.number("max_e_mwh", 0)) < math.inf:
            self.note("Storage without a capacity is a fixed load of p_mw", row.id)
            self._load(row, row.number("p_mw"), row.number("q_mvar", 0))
            return
        self.note("Storage is dispatched, not held at p_mw or a profile", row.id)
        rated = row.number("sn_mva", 0) or abs(row.number("p_mw") * row.number("scaling", 1))
        charge, discharge = row.number("max_p_mw", rated), -row.number("min_p_mw", -rated)
        if charge == 0 and row.text("profile"):  # SimBench's limits describe discharging alone.
            self.note("Storage with a profile and a max_p_mw of 0 charges at its rating")
            charge = rated
        soc_min = min(max(row.number("min_e_mwh", 0) / mwh, 0), 1)
        soc = min(max(row.number("soc_percent", 50) / 100, soc_min), 1)
        if not row.has("soc_percent") or soc != row.number("soc_percent") / 100:
            self.note(f"soc_percent is unset or out of range, so SoC starts at {soc:g}", row.id)
        efficiency = row.positive("efficiency_percent", 100)
        efficiency /= 100 if efficiency > 1 else 1  # SimBench writes 0.95 under this name.
        if row.has("efficiency_percent"):
            self.note("A storage efficiency applies to charging, and again to discharging")
        kept_a_day = max(1 - row.number("self-discharge_percent_per_day", 0) / 100, 0)
        battery = Storage(
            id=row.id,
            bus=self.topology.node(row),
            capacity_kwh=tidy(1000 * mwh),
            charge_kw=tidy(1000 * (max(charge, 0) if charge < math.inf else rated)),
            discharge_kw=tidy(1000 * (max(discharge, 0) if discharge < math.inf else rated)),
            soc_initial=tidy(soc),
            soc_min=tidy(soc_min),
            retention=tidy(kept_a_day ** (self.profiles.step / timedelta(days=1))),
            charge_efficiency=tidy(efficiency),
            discharge_efficiency=tidy(efficiency),
        )
        battery = self._with_reactive(battery, row, -1, battery.discharge_kw)
        self.network.storage.append(self._with_cost(battery, row))

    def _with_cost(self, battery: Storage, row: Row) -> Storage:
        match self._cost(row) if row.id in self.costs else None:
            case None:
                return battery
            case Polynomial((_, linear, quadratic)) if quadratic >= 0:
                return replace(battery, cost_linear=tidy(-linear), cost_quadratic=tidy(quadratic))
        self.note("Piecewise-linear or concave costs of storage are left out", row.id)
        return battery

    def _cost(self, element: Row) -> Polynomial | Piecewise | None:
        if not (row := self.costs.get(element.id)):
            if not self.costs:
                return None
            self.note("Free, as in pandapower, since only other units have a cost", element.id)
            return Polynomial(())
        if row.table == "poly_cost":
            columns = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
            return Polynomial(tuple(row.number(c, 0) / 1000**n for n, c in enumerate(columns)))
        return _piecewise(row)


def _zero_impedance(row: Row) -> complex | None:
    """That of an external grid, per unit on 1 MVA, with the voltage factor 1.1 of IEC 60909."""
    if not all(row.number(column, 0) > 0 for column in ("s_sc_max_mva", "x0x_max")):
        return None
    reactance = 1.1 / row.number("s_sc_max_mva") / math.hypot(1, row.number("rx_max", 0))
    return reactance * row.number("x0x_max") * complex(row.number("r0x0_max", 0), 1)


def _has_reactive_range(row: Row) -> bool:
    return bool(row.number("min_q_mvar", 0) or row.number("max_q_mvar", 0))


def _rating_kva(row: Row) -> float:
    return 1000 * max(row.number("sn_mva", 0), 0) or math.inf


def _piecewise(row: Row) -> Piecewise:
    """From segments of [from MW, to MW, price per MWh]."""
    points, names = row.values.get("points"), ("from", "to", "price")
    error = row.error("points is not a chain of rising segments. Give [[from, to, price], ...].")
    if not (isinstance(points, list) and points):
        raise error
    segments: list[list[float]] = []
    for point in points:
        if not (isinstance(point, list) and len(point) == len(names)):
            raise error
        segment = replace(row, values=dict(zip(names, point, strict=True)))
        start, end, price = map(segment.number, names)
        if 1000 * end <= 1000 * start or (segments and start != segments[-1][1]):
            raise error
        segments.append([start, end, price])
    first_mw, _, first_price = segments[0]
    rises = ((end - start) * price for start, end, price in segments)
    return Piecewise(
        (1000 * first_mw, *(1000 * end for _, end, _ in segments)),
        tuple(accumulate(rises, initial=first_mw * first_price)),
    )
