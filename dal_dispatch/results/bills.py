"""Each subsystem's bill: the cost of its own units, and what it paid and earned at its borders."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.plant.trades import Trade

Cells: TypeAlias = dict[str, Any]  # a row by column; None is an empty cell

AMOUNTS = ("own_cost", "paid", "earned", "total")
TOTALS = (*AMOUNTS, "bought_kwh", "sold_kwh", "unsettled_steps")


def trade_rows(case: Case, trades: Mapping[int, Trade]) -> list[Cells]:
    """Return a row for each boundary line. `trades` are by the lines' places in the case."""
    owner = bus_owners(case)
    return [
        {"line": place, "from": owner[line.from_bus], "to": owner[line.to_bus]}
        | trades.get(place, Trade())._asdict()
        for place, line in enumerate(case.lines)
        if owner[line.from_bus] != owner[line.to_bus]
    ]


def bill_rows(own_costs: Mapping[str, float], trades: Sequence[Cells]) -> list[Cells]:
    """Return a row for each subsystem whose own cost is known."""
    rows = []
    for name, own_cost in own_costs.items():
        payments = _inward(trades, name, "payment")
        paid, earned = _by_sign(payments)
        total = own_cost + paid - earned
        rows.append(
            {
                "subsystem": name,
                "own_cost": own_cost,
                "paid": paid,
                "earned": earned,
                "total": total,
            }
        )
    return rows


def add_to_totals(
    totals: dict[str, dict[str, float]], bills: Sequence[Cells], trades: Sequence[Cells]
) -> None:
    """Add one step's rows to the totals, which are by subsystem."""
    for bill in bills:
        name = bill["subsystem"]
        own = totals.setdefault(name, dict.fromkeys(TOTALS, 0))
        for amount in AMOUNTS:
            own[amount] += bill[amount]
        bought_kwh, sold_kwh = _by_sign(_inward(trades, name, "energy_kwh"))
        own["bought_kwh"] += bought_kwh
        own["sold_kwh"] += sold_kwh
        own["unsettled_steps"] += any(
            row["settled"] < 1 for row in trades if name in (row["from"], row["to"])
        )


def _inward(trades: Sequence[Cells], name: str, column: str) -> list[float]:
    """Return a column for a subsystem's lines, as if it were at the to end of each."""
    at_to_end = [row[column] for row in trades if row["to"] == name]
    return at_to_end + [-row[column] for row in trades if row["from"] == name]


def _by_sign(values: Sequence[float]) -> tuple[float, float]:
    """Return the sum of the positive values, and the size of the sum of the negative ones."""
    return sum((x for x in values if x > 0), 0.0), sum((-x for x in values if x < 0), 0.0)
