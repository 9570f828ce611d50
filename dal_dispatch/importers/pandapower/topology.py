"""Buses, switches and branches of a pandapower network."""

import math
from collections.abc import Iterator
from typing import Any

from dal_dispatch.documents.text import printable, quote
from dal_dispatch.graph import components, graph_of
from dal_dispatch.importers.network import Branch, Network, Node
from dal_dispatch.importers.pandapower.frames import Row, Tables
from dal_dispatch.importers.pandapower.transformers import (
    WINDINGS,
    Transformer,
    at_its_step,
    connections_of,
    two_windings,
    winding,
    zero_impedance,
)

TABLES = ("bus", "switch", "line", "trafo", "trafo3w", "impedance", "tcsc", "dcline", "shunt")
CHARACTERISTICS = {"tap": "trafo_characteristic_table", "step": "shunt_characteristic_table"}

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_UNLIMITED_KA = 1000  # Converters write 99999 for a line without a rating.
_SWITCH_ANGLE = complex(2, 1) / math.sqrt(5)  # pandapower's default R/X for a switch is 2.


class Topology:
    """Fills a network with nodes and branches, and then tells which node an element is on."""

    def __init__(self, tables: Tables, network: Network) -> None:
        self.tables, self.network, self.note = tables, network, network.notes.add
        self.buses = {row.index: row for row in tables.rows("bus")}
        self._node_of = {row.index: row.index for row in self.in_service("bus")}
        self._open: set[tuple[str, str]] = set()  # Element id, and the bus where it is cut.
        self._switches()
        self._tables = {key: tables.rows(name) for key, name in CHARACTERISTICS.items()}
        self._radians_per_s = 2 * math.pi * tables.frequency_hz()
        for row in self.in_service("line"):
            self._line(row)
        for row in self.in_service("trafo"):
            self._trafo(self._stepped(row, "tap", "tap_pos"))
        for row in self.in_service("trafo3w"):
            self._trafo3w(self._stepped(row, "tap", "tap_pos"))
        for row in self.in_service("impedance", "from_bus", "to_bus"):
            self._impedance(row)
        for row in self.in_service("shunt", "bus"):
            self._shunt(row)
        for row in self.in_service("tcsc", "from_bus", "to_bus"):
            self.note("Series compensators are lines without a limit or an impedance", row.id)
            self._connect(row, math.inf, None)
        for row in self.in_service("dcline", "from_bus", "to_bus"):
            mw = row.number("p_mw")
            self._connect(row, abs(row.number("max_p_mw", mw)), None, dc_kw=1000 * mw)

    def in_service(self, table: str, *bus_columns: str) -> Iterator[Row]:
        """The rows that are in service, and connected to a live bus in each of those columns."""
        for row in self.tables.rows(table):
            if not row.flag("in_service", True):
                self.note("Left out, as out of service", row.id)
            elif all(self._connected(row, column) for column in bus_columns):
                yield row

    def node(self, row: Row, column: str = "bus") -> str:
        return self._node_of[row.text(column)]

    def _connected(self, row: Row, column: str) -> bool:
        if (bus := row.text(column)) not in self.buses:
            raise row.error(f"there is no bus {quote(bus)}. Add it, or correct {column}.")
        name = f"{row.id} at bus {printable(bus)}" if row.table == "trafo3w" else row.id
        if bus not in self._node_of:
            self.note("Left out, as on a bus that is out of service", name)
        elif (row.id, bus) in self._open:
            self.note("Left out, as cut off by an open switch", name)
        else:
            return True
        return False

    def _kv(self, row: Row, column: str) -> float:
        return self.buses[row.text(column)].positive("vn_kv")

    def _switches(self) -> None:
        fused: list[Row] = []
        resistive: list[Row] = []
        for row in self.tables.rows("switch"):
            kind, closed = row.text("et"), row.flag("closed", True)
            if kind in _SWITCHED:
                if not closed:
                    self._open.add((_SWITCHED[kind] + row.text("element"), row.text("bus")))
            elif kind != "b":
                raise row.error(f"et is {quote(kind)}. Use b, l, t or t3.")
            elif not closed:
                self.note("Left out, as open switches between buses", row.id)
            elif self._connected(row, "bus") and self._connected(row, "element"):
                (resistive if row.number("z_ohm", 0) > 0 else fused).append(row)

        ids = list(self._node_of)
        ties = [Branch(row.text("bus"), row.text("element"), math.inf, 0) for row in fused]
        area = "zone" if any(row.has("zone") for row in self.buses.values()) else "subnet"
        for first, *others in components(graph_of(ids, ties)):
            bus = self.buses[ids[first]]
            merged = [self.buses[ids[node]] for node in (first, *others)]
            self.network.nodes[bus.index] = Node(
                bus.positive("vn_kv"),
                bus.text(area) or None,
                max((b.number("min_vm_pu") for b in merged if b.has("min_vm_pu")), default=None),
                min((b.number("max_vm_pu") for b in merged if b.has("max_vm_pu")), default=None),
            )
            for other in others:
                self._node_of[ids[other]] = bus.index
                self.note("Closed switches merge buses", f"{ids[other]} into {bus.index}")
        for row in resistive:
            impedance = row.number("z_ohm") * _SWITCH_ANGLE / self._kv(row, "bus") ** 2
            self._connect(row, math.inf, impedance, ("bus", "element"))

    def _connect(
        self,
        row: Row,
        max_mw: float,
        impedance: complex | None,
        ends: tuple[str, str] = ("from_bus", "to_bus"),
        **more: Any,
    ) -> None:
        start, end = (self.node(row, column) for column in ends)
        self.network.branches.append(Branch(start, end, 1000 * max_mw, impedance, **more))

    def _draw(self, row: Row, column: str, mva: complex) -> None:
        self.network.shunts_kva[self.node(row, column)] += 1000 * mva

    def _stepped(self, row: Row, kind: str, step_column: str) -> Row:
        if row.flag("tap_dependent_impedance", False):
            self.note("Splines that move an impedance with its tap are left out", row.id)
        if not row.flag(f"{kind}_dependency_table", False):
            return row
        if stepped := at_its_step(row, self._tables[kind], step_column):
            return stepped
        raise row.error(f"{CHARACTERISTICS[kind]} has no row for its {step_column}. Add one.")

    def _line(self, row: Row) -> None:
        live = [end for end in ("from_bus", "to_bus") if self._connected(row, end)]
        if not live:
            return
        kv, parallel = self._kv(row, live[0]), row.positive("parallel", 1)
        siemens_per_km = complex(
            row.number("g_us_per_km", 0) * 1e-6,
            row.number("c_nf_per_km", 0) * 1e-9 * self._radians_per_s,
        )
        shunt = siemens_per_km * row.number("length_km", 0) * parallel * kv**2
        if len(live) == 1:  # A cable that is open at its far end is still a capacitor.
            per_km = complex(row.number("r_ohm_per_km", 0), row.number("x_ohm_per_km", 0))
            rise = 1 + per_km * row.number("length_km", 0) / parallel / kv**2 * shunt / 2
            self._draw(row, live[0], (shunt / 2 * (1 + 1 / (rise or 1))).conjugate())
            return
        per_km = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
        ka = row.number("max_i_ka", math.inf)
        mva = math.sqrt(3) * kv * ka if 0 < ka < _UNLIMITED_KA else math.inf
        impedance = per_km * row.number("length_km") / parallel / kv**2
        zero_per_km = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0))
        zero_nf = row.number("c0_nf_per_km", 0) * row.number("length_km") * parallel
        self._connect(
            row,
            _allowed(row, mva * parallel),
            impedance,
            charging=shunt.imag,
            zero_impedance=zero_per_km * row.number("length_km") / parallel / kv**2 or None,
            zero_charging=zero_nf * 1e-9 * self._radians_per_s * kv**2,
            is_rated_in_amps=True,
        )
        for end in live:
            self._draw(row, end, shunt.real / 2)

    def _impedance(self, row: Row) -> None:
        mva, forth = row.positive("sn_mva"), complex(row.number("rft_pu"), row.number("xft_pu"))
        if complex(row.number("rtf_pu", forth.real), row.number("xtf_pu", forth.imag)) != forth:
            self.note("Impedances have their from-to value in both directions", row.id)
        self._connect(row, math.inf, forth / mva)
        for end in ("from_bus", "to_bus"):
            shunt = complex(row.number(f"g{end[0]}_pu", 0), -row.number(f"b{end[0]}_pu", 0))
            self._draw(row, end, shunt * mva)

    def _shunt(self, row: Row) -> None:
        kv, stepped = self._kv(row, "bus"), self._stepped(row, "step", "step")
        mva = complex(stepped.number("p_mw", 0), stepped.number("q_mvar", 0))
        steps = row.number("step", 1) if stepped is row else 1
        self._draw(row, "bus", mva * steps * (kv / row.positive("vn_kv", kv)) ** 2)

    def _trafo(self, row: Row) -> None:
        live = [end for end in ("hv_bus", "lv_bus") if self._connected(row, end)]
        if not live:
            return
        kvs = self._kv(row, "hv_bus"), self._kv(row, "lv_bus")
        model = two_windings(row, *kvs, self.network.notes)
        if len(live) == 1:
            self._draw(row, live[0], model.idle_mva / (model.ratio**2 if "hv_bus" in live else 1))
            return
        mva = row.positive("sn_mva") * row.positive("parallel", 1)
        connections = connections_of(row, is_low_voltage=kvs[1] < 1)
        self._transform(
            self.node(row, "hv_bus"),
            self.node(row, "lv_bus"),
            _allowed(row, mva),
            model,
            connections=connections,
            zero_impedance=zero_impedance(row, model),
            rating_mva=mva,
        )

    def _trafo3w(self, row: Row) -> None:
        """Three lines that meet at a new bus, whose voltage is nowhere to be measured."""
        for side in WINDINGS:
            if self._connected(row, f"{side}_bus"):
                self.note("Three-winding transformers are three lines and a bus", row.id)
                bus = self.node(row, f"{side}_bus")
                near = self.network.nodes[bus]
                self.network.nodes.setdefault(row.id, Node(near.kv, near.area, 0.5, 1.5))
                model = winding(row, side, self._kv(row, f"{side}_bus"), self.network.notes)
                self._transform(bus, row.id, _allowed(row, row.positive(f"sn_{side}_mva")), model)

    def _transform(
        self, start: str, end: str, max_mw: float, model: Transformer, **more: Any
    ) -> None:
        self.note("Taps stay where the file has them")
        self.network.branches.append(
            Branch(
                start,
                end,
                1000 * max_mw,
                model.impedance,
                0.0,
                model.ratio,
                model.shift_deg,
                **more,
            )
        )
        self.network.shunts_kva[start] += 500 * model.idle_mva / model.ratio**2
        self.network.shunts_kva[end] += 500 * model.idle_mva


def _allowed(row: Row, mva: float) -> float:
    """A rating after derating. As in pandapower, a loading limit of 0 is no limit."""
    percent = row.number("max_loading_percent", 100) or math.inf
    return mva * row.positive("df", 1) * percent / 100
