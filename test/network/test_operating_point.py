"""The derivatives of a slice's power flow, against finite differences."""

import numpy as np
import pytest

from dal_dispatch.case.elements import Bus, Line, Load
from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.network import reduction
from dal_dispatch.network.equations import Equations, circuit_of
from dal_dispatch.network.operating_point import Demand, OperatingPoint
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar

CABLE = {"r_ohm": 0.05, "x_ohm": 0.04, "r0_ohm": 0.2, "x0_ohm": 0.1, "max_amps": 100}


def middle_of_a_street(exponent):
    case = Case(
        name="street",
        network="ac",
        base_kv=0.4,
        step_minutes=60,
        horizon=2,
        steps=1,
        subsystems={"head": ("a",), "middle": ("b", "c"), "tail": ("d",)},
        buses=tuple(Bus(id=name) for name in "abcd"),
        lines=tuple(Line(from_bus=x, to_bus=y, **CABLE) for x, y in ("ab", "bc", "cd")),
        loads=(Load(id="shop", bus="c", connection="delta", kw=9, kw_exponent=exponent),),
        grid=(Grid(id="mains", bus="a", import_kw=100),),
        solar=(Solar(id="roof", bus="c", phase="b", peak_kw=5),),
    )
    part = slices_of(case)["middle"]
    return Equations(part, circuit_of(part), np.arange(len(part.case.all_loads)))


@pytest.mark.parametrize("dense_up_to", [0, 100], ids=["sparse", "dense"])
@pytest.mark.parametrize("exponent", [0, 2])
def test_the_derivatives_are_those_of_the_power_flow(monkeypatch, dense_up_to, exponent):
    monkeypatch.setattr(reduction, "_DENSE_UP_TO", dense_up_to)
    equations, rng = middle_of_a_street(exponent), np.random.default_rng(0)
    kva = np.full((len(equations.load_legs), 2), 3 + 1j)
    inputs, move = rng.uniform(-3, 3, (2, equations.input_count, 2))
    prices = rng.normal(size=(len(equations.a), 2)) + 1j * rng.normal(size=(len(equations.a), 2))

    def point(share):
        start = np.zeros((equations.driven, 2), dtype=complex)
        found = OperatingPoint(equations, Demand(kva, kva / 9), inputs + share * move, start)
        return OperatingPoint(equations, found.demand, found.inputs, found.currents)

    before, here, after = point(-0.01), point(0.0), point(0.01)
    slope = (after.outputs - before.outputs) / 0.02
    assert here.predict(move)[1] - here.outputs == pytest.approx(slope, abs=1e-5)
    each = np.tile(np.eye(len(slope), dtype=complex), (2, 1, 1))
    _, slopes = here.slopes(np.arange(len(slope)), each)
    assert pytest.approx(slope.real, abs=1e-5) == (slopes @ move.T[..., None])[..., 0].T
    worth = here.worth(prices)
    assert (worth.gradient * move).sum(0) == pytest.approx((prices * slope).real.sum(0), abs=1e-4)
    if not exponent:
        bend = (after.worth(prices).gradient - before.worth(prices).gradient) / 0.02
        hessian = here.hessian(worth, np.arange(equations.input_count))
        found = (hessian @ move.T[..., None])[..., 0].T
        assert found == pytest.approx(bend, abs=1e-5)
