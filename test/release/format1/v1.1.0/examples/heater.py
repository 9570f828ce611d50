from dataclasses import dataclass

from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import Rows, Sum
from dal_dispatch.units.unit import Unit


@dataclass(frozen=True, kw_only=True)
class Heater(Unit):
    kind = "heater"

    max_kw: float

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.max_kw, 0.0

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        return rows.variable(*self.range_kw, self.cost_linear, self.cost_quadratic)
