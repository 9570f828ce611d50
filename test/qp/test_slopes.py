"""The slopes against the textbook formulas, worked out with dense matrices."""

import itertools
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

from dal_dispatch.qp.curvature import Curvature
from dal_dispatch.qp.layout import Layout
from dal_dispatch.qp.weights import form_of
from dal_dispatch.units.rows import DenseCost, Rows

NO_GAPS = np.array([[1.0], [0.0]])  # of price, so that no bound is softened


def subsystem(link_rows, horizon, stores=2, is_coupled=False):
    """Return a solution, its links and their weights. It has stores, a ramp and dense rows."""
    rng, rows = np.random.default_rng(horizon), Rows(1.0)

    def variable():
        return rows.variable(quadratic=10 ** rng.uniform(-2, 1, horizon))

    linked = [rows.variable() for _ in range(sum(link_rows))]
    powers = [variable() for _ in range(stores + 3)]
    for power in powers[:stores]:
        energy = variable()
        rows.equal(energy, 0.99 * energy.before - power)
    if stores:
        rows.equal(powers[-1], powers[-1].before + variable() + 0.1 * linked[0])
    for _ in range(max(link_rows)):
        terms = (rng.normal(size=horizon) * term for term in (*linked, *powers))
        rows.equal(sum(terms, variable()), 0.0)
    if is_coupled:
        numbers = [0, len(linked) - 1, len(linked), len(linked) + 1]
        factors = rng.normal(size=(horizon, 4, 3))
        rows.dense_cost = DenseCost(numbers, factors @ factors.swapaxes(1, 2), np.zeros((4, 1)))
    layout = Layout(rows, horizon, SimpleNamespace(power_kw=1.0, price=1.0))
    edges = np.cumsum([0, *link_rows]).tolist()
    links = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    weights = []
    for count in link_rows:
        plain = form_of(count, horizon).diagonal(rng.uniform(0.1, 2, (count, horizon)))
        weights.append(plain._replace(ranks=rng.normal(size=plain.ranks.shape)))
    at_rest = np.zeros(layout.lower.shape)
    return SimpleNamespace(layout=layout, x=at_rest, push=at_rest, prices=at_rest), links, weights


def dense_total(layout, links, weights):
    """Return H + W."""
    equations = np.zeros((layout.rhs.size, layout.lower.size))
    rows, columns, used = layout.places()
    np.add.at(equations, (rows, columns), layout.weights.ravel()[used])
    size = links[-1].stop * layout.horizon
    hessian = np.diag(layout.diagonal.ravel() + 1e-6 * (np.arange(layout.lower.size) >= size))
    hessian[layout.places_of_hessian()] += layout.hessian.ravel()
    conditions = np.block([[hessian, equations.T], [equations, -1e-6 * np.eye(len(equations))]])
    linked, others = slice(size), slice(size, None)
    response = np.linalg.solve(conditions[others, others], conditions[others, linked])
    total = conditions[linked, linked] - conditions[linked, others] @ response
    for link, weight in zip(links, weights, strict=True):
        span = slice(link.start * layout.horizon, link.stop * layout.horizon)
        total[span, span] += weight.matrix()
    return total


@pytest.mark.parametrize(
    ("link_rows", "horizon", "stores"),
    [
        ((1, 1, 1), 4, 2),
        ((1, 3), 20, 2),
        ((3,), 24, 3),
        ((2, 1, 3), 26, 2),
        ((2, 2), 20, 0),
        ((30, 40), 1, 1),
    ],
)
@pytest.mark.parametrize("is_coupled", [False, True], ids=["diagonal costs", "a dense cost"])
def test_the_slopes_are_exact(link_rows, horizon, stores, is_coupled):
    solution, links, weights = subsystem(link_rows, horizon, stores, is_coupled)
    curvature = Curvature(solution.layout, links)
    curvature.update(solution, weights, NO_GAPS)
    compliance = np.linalg.inv(dense_total(solution.layout, links, weights))
    force = np.random.default_rng(0).normal(size=(links[-1].stop, horizon))
    for number, (link, weight) in enumerate(zip(links, weights, strict=True)):
        span = slice(link.start * horizon, link.stop * horizon)
        with_own_weight = np.linalg.inv(compliance[span, span])
        exact = with_own_weight - weight.matrix()
        (stiffness,) = curvature.stiffness(number)
        assert np.allclose(stiffness.matrix(), exact, atol=1e-7)
        felt = with_own_weight @ compliance[span] @ force.ravel()
        assert np.allclose(curvature.felt(number, force).ravel(), felt, atol=1e-7)

        places = np.arange(len(exact)).reshape(-1, horizon).T
        by_step = places[:, :, None], places[:, None, :]
        inverse = np.linalg.inv(exact)
        assert np.allclose(stiffness.diagonal_blocks(horizon), exact[by_step], atol=1e-7)
        assert np.allclose(stiffness.diagonal_blocks_of_inverse(horizon), inverse[by_step])
        softer = np.linalg.inv(inverse + np.eye(len(exact)) / 3)
        assert np.allclose(stiffness.in_series(3.0).matrix(), softer, atol=1e-7)


@pytest.mark.parametrize("horizon", [30, 300])
def test_a_weight_keeps_the_stiffness_of_a_battery_whose_energy_is_fixed_at_the_end(horizon):
    rows = Rows(1.0)
    flow, power = rows.variable(), rows.variable(quadratic=0.5)
    energy = rows.variable(quadratic=np.append(np.zeros(horizon - 1), 50.0))
    rows.equal(flow + power, 0.0)
    rows.equal(energy, energy.before - power)
    layout = Layout(rows, horizon, SimpleNamespace(power_kw=1.0, price=1.0))
    at_rest, ones = np.zeros(layout.lower.shape), np.ones((1, horizon))
    curvature, form = Curvature(layout, [slice(0, 1)]), form_of(1, horizon)
    solution = SimpleNamespace(layout=layout, x=at_rest, push=at_rest, prices=at_rest)
    curvature.update(solution, [form.diagonal(ones)], NO_GAPS)
    weight = form.unpack(form.nearest(curvature.stiffness(0), 1e-3, 1e6, ones).packed())
    swap = np.zeros((1, horizon))
    swap[0, [-9, -2]] = 1.0, -1.0
    assert weight.times(swap) == pytest.approx(swap, abs=0.05)
    assert weight.times(ones).min() > 50 * form.windows[0].stop


def test_the_slopes_take_memory_in_proportion_to_the_horizon():
    def peak_bytes(horizon):
        solution, links, weights = subsystem((3, 3), horizon)
        tracemalloc.start()
        curvature = Curvature(solution.layout, links)
        curvature.update(solution, weights, NO_GAPS)
        weights[0].form.nearest(curvature.stiffness(0), 1e-3, 1e3, np.ones((3, horizon)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(36)  # which imports scipy
    assert peak_bytes(144) < 4.5 * peak_bytes(36)
