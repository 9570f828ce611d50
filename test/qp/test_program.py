from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from support import chain, optimum

from dal_dispatch import simulate
from dal_dispatch.case.model import Bus, Line
from dal_dispatch.qp import program, solvers
from dal_dispatch.qp.matrix import Matrix
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.storage import Storage


@pytest.mark.parametrize(
    ("name", "solver"),
    [("pge69", "auto"), ("pge69_scarce", "auto"), *(("ring6", s) for s in solvers.BACKENDS)],
)
def test_central_matches_an_independent_solver(name, solver):
    result, best = simulate(name, algorithm="central", solver=solver), optimum(name)
    assert result.summary["total_cost"] == pytest.approx(best["cost"].sum(), rel=1e-5)
    for unit in best.keys() - {"step", "cost", "shed_kw"}:
        assert result.power_kw[unit] == pytest.approx(best[unit], abs=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_merging_buses_into_zones_changes_nothing(seed):
    case = random_case(seed, linear=1.0, loops=0.5, line_kw=50.0, horizon=1, steps=1, extras=False)
    generators = tuple(replace(unit, min_kw=0) for unit in case.generators)
    case = replace(case, generators=generators, storage=(), solar=(), grid=())
    index = {bus.id: number for number, bus in enumerate(case.buses)}
    load = [bus.load_kw * case.profiles.columns[bus.profile][0] for bus in case.buses]
    at = np.eye(len(index))
    columns = [(at[index[g.bus]], g.cost_linear, (0, g.max_kw)) for g in case.generators]
    columns += [(at[n], case.shed_cost, (0, kw)) for n, kw in enumerate(load)]
    columns += [
        (at[index[x.to_bus]] - at[index[x.from_bus]], 0, (-x.max_kw, x.max_kw)) for x in case.lines
    ]
    matrix, cost, bounds = zip(*columns, strict=True)
    full_model = linprog(cost, A_eq=np.array(matrix).T, b_eq=load, bounds=bounds)

    result = simulate(case, algorithm="central")
    assert result.summary["total_cost"] == pytest.approx(full_model.fun, rel=1e-5)
    assert all(
        abs(kw) <= line.max_kw * 1.0001
        for kw, line in zip(result.flow_kw[0], case.lines, strict=True)
    )


def test_solving_block_by_block_changes_nothing(monkeypatch):
    def setpoints_kw():
        result = simulate("pge69_ac", algorithm="central", solver="piqp", steps=1, horizon=3)
        return np.array(list(result.setpoint_kw.values()))

    expected, orders, backend = setpoints_kw(), [], solvers.Piqp

    def recording(problem):
        orders.append(problem.block_order)
        return backend(problem)

    monkeypatch.setattr(program, "MANY_ENTRIES", 0)
    monkeypatch.setitem(solvers.BACKENDS, "piqp", recording)
    assert setpoints_kw() == pytest.approx(expected, abs=0.01)
    assert any(order is not None for order in orders)


def one_bus(prices, battery, **grid):
    return chain(
        ("a",),
        horizon=len(prices),
        steps=len(prices),
        buses=(Bus(id="bus a", load_kw=50),),
        generators=(),
        grid=(Grid(id="grid", bus="bus a", import_kw=500, price_profile="price", **grid),),
        storage=(
            Storage(
                id="battery",
                bus="bus a",
                capacity_kwh=100,
                charge_kw=100,
                discharge_kw=100,
                **battery,
            ),
        ),
        profiles=Profiles(columns={"price": np.array(prices)}),
    )


@pytest.mark.parametrize(("dear", "charged_kw"), [(0.2, 50 / 0.72), (0.13, 0)])
def test_a_battery_cycles_only_if_the_spread_pays_for_its_losses(dear, charged_kw):
    battery = {"soc_initial": 0, "charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    result = simulate(one_bus([0.1, dear], battery))
    assert result.power_kw["battery"] == pytest.approx([-charged_kw, charged_kw * 0.72], abs=1e-3)
    assert result.soc["battery"] == pytest.approx([charged_kw * 0.9 / 100, 0], abs=1e-5)


def test_export_earns_its_own_price():
    result = simulate(one_bus([0.3], {"soc_initial": 1}, export_kw=30, export_price=0.05))
    assert result.power_kw["grid"] == pytest.approx([-30], abs=1e-3)
    assert result.summary["total_cost"] == pytest.approx(-1.5, abs=1e-4)


def test_a_full_battery_burns_no_energy_at_a_negative_price():
    battery = {"soc_initial": 1, "charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    result = simulate(one_bus([-0.5], battery))
    assert result.setpoint_kw["battery"] == pytest.approx([0], abs=1e-3)
    assert result.steps["system_imbalance_kw"] == pytest.approx([0], abs=1e-3)


@pytest.mark.parametrize(("soc", "path"), [(0.0, [0.1, 0.2]), (1.0, [0.9, 0.8])])
def test_a_soc_outside_its_limits_is_steered_back(soc, path):
    case = one_bus(
        [0.1 if soc == 0 else -0.1] * 3, {"soc_initial": soc, "soc_min": 0.25, "soc_max": 0.75}
    )
    case = replace(case, storage=(replace(case.storage[0], charge_kw=10, discharge_kw=10),))
    result = simulate(case)
    assert result.summary["unconverged_steps"] == 0
    assert result.soc["battery"][:2] == pytest.approx(path, abs=1e-5)
    assert 0.2499 < result.soc["battery"][2] < 0.7501


def test_must_run_power_with_nowhere_to_go_is_reported_and_limits_hold():
    must_run = Generator(id="gen", bus="bus a", min_kw=80, max_kw=90)
    result = simulate(
        chain(
            ("a",),
            buses=(Bus(id="bus a", load_kw=50),),
            generators=(must_run,),
            storage=(),
            steps=1,
        )
    )
    assert result.power_kw["gen"] == pytest.approx([80])
    assert result.summary["spill_kwh"] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize("algorithm", ["admm", "dal"])
def test_a_subsystem_may_have_nothing_at_all(algorithm):
    case = chain(("a",), steps=1)
    case = replace(
        case, subsystems={**case.subsystems, "z": ("z",)}, buses=(*case.buses, Bus(id="z"))
    )
    assert simulate(case, algorithm=algorithm).steps["converged"].all()


def test_a_high_price_of_shedding_does_not_magnify_solver_noise():
    summary = simulate(chain(shed_cost=1e6, generators=chain().generators[:1]), steps=2).summary
    assert summary["shed_kwh"] == 0
    assert summary["total_cost"] == pytest.approx(summary["central_cost"], rel=1e-4)


def test_a_large_network_under_one_controller_books_a_small_shortage():
    buses = [Bus(id=f"bus {number}", load_kw=1000) for number in range(200)]
    lines = [Line(from_bus="bus 0", to_bus=bus.id) for bus in buses[1:]]
    lines[-1] = replace(lines[-1], max_kw=999)
    case = chain(
        ("0",),
        subsystems={"all": tuple(bus.id for bus in buses)},
        buses=tuple(buses),
        lines=tuple(lines),
        generators=(Generator(id="gen", bus="bus 0", max_kw=1e6, cost_linear=0.1),),
        storage=(),
    )
    assert simulate(case, steps=1, reference=False).summary["shed_kwh"] == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("seed", [0, 10])
def test_batteries_without_wear_still_give_one_cost_for_the_day(seed):
    case = random_case(seed, 4, linear=1.0, steps=10, horizon=4, buses=2, extras=False)
    case = replace(case, storage=tuple(replace(unit, cost_quadratic=0) for unit in case.storage))
    summary = simulate(case).summary
    assert summary["total_cost"] == pytest.approx(summary["central_cost"], rel=2e-3)


def problem(rhs):
    """Minimise x^2 + y^2 where x + y = rhs, both within 0 to 1."""
    both = np.arange(2)
    matrices = (
        Matrix(both, both, (2, 2)).fill(np.full(2, 2.0)),
        Matrix(0 * both, both, (1, 2)).fill(np.ones(2)),
    )
    return solvers.Problem(*matrices, np.zeros(2), np.array([rhs]), np.zeros(2), np.ones(2))


@pytest.mark.parametrize("name", solvers.BACKENDS)
def test_an_infeasible_problem_gives_no_answer(name):
    with pytest.raises(solvers.SolverError):
        solvers.Solver(problem(5.0), name).solve()


@pytest.mark.parametrize(
    "lie", [[np.nan, 0.5], [0.9, 0.1], [0.4, 0.4]], ids=["NaN", "not optimal", "infeasible"]
)
def test_a_wrong_answer_is_caught_and_the_next_solver_takes_over(monkeypatch, lie):
    monkeypatch.setattr(solvers.Daqp, "solve", lambda *_: (np.array(lie), np.array([-1.0])))
    assert solvers.Solver(problem(1.0)).solve()[0] == pytest.approx([0.5, 0.5])


def test_a_steep_weight_does_not_make_a_right_answer_fail_its_check():
    """The gradient's terms are then large, and cancel. Seed 462 of the fault campaign had this."""
    size, rng = 80, np.random.default_rng(0)
    best = rng.uniform(-50, 50, size)
    weight = 1e6 * np.cov(rng.normal(size=(size, 2 * size)))
    hessian = Matrix(*np.indices((size, size)).reshape(2, -1), (size, size)).fill(weight.ravel())
    total = Matrix(np.zeros(size, int), np.arange(size), (1, size)).fill(np.ones(size))
    limits = np.full(size, -100.0), np.full(size, 100.0)
    problem = solvers.Problem(hessian, total, -weight @ best, np.array([best.sum()]), *limits)
    assert solvers.Solver(problem, "osqp").solve()[0] == pytest.approx(best, abs=1e-6)
