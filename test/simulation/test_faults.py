import gc
import itertools
import types

import numpy as np
import pytest
from field_support import MIDNIGHT, sites
from support import chain, optimum, outcomes, records

from dal_dispatch import simulate
from dal_dispatch.configure import fit
from dal_dispatch.messages import Forecast
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.settings import LinkSettings, Outage, Settings
from dal_dispatch.simulation.links import LinkModel
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.simulation.virtual_time import Crash, Sent


@pytest.mark.parametrize("algorithm", ["admm", "dal", "acdal"])
def test_in_lockstep_a_lost_packet_changes_nothing(algorithm):
    settings = {"algorithm": algorithm, "steps": 2, "link_up": 0.8}
    clean = simulate(chain(ring=True), **settings)
    rough = simulate(chain(ring=True), loss=0.4, delay_ms=30, duplicate=0.2, **settings)
    assert rough.summary["messages"] > 1.3 * clean.summary["messages"]
    assert np.array_equal(rough.steps["iterations"], clean.steps["iterations"])
    assert all(np.array_equal(rough.power_kw[unit], kw) for unit, kw in clean.power_kw.items())


@pytest.mark.parametrize(("loss", "margin"), [(0.5, 1e-4), (0.9, 1e-3)])
def test_async_admm_reaches_the_optimum_under_heavy_loss(loss, margin):
    summary = simulate("pge69", steps=8, mode="async", loss=loss, delay_ms=20).summary
    assert summary["unconverged_steps"] == 0
    assert summary["total_cost"] == pytest.approx(optimum("pge69")["cost"][:8].sum(), rel=margin)


def test_a_cut_line_holds_its_schedule_then_goes_to_zero_and_the_rest_go_on():
    # Without a battery, what is planned for a step is what happens when it comes.
    case = chain(storage=())
    undisturbed = records(case)
    steps = records(case, outages=(Outage(link=("b", "c"), step=2, steps=4),))
    for end, name in (("from_end_kw", "b"), ("to_end_kw", "c")):
        flows = [getattr(step.reports[name], end)["1"] for step in steps]
        planned = [getattr(step.reports[name], end)["1"] for step in undisturbed]
        assert planned[3] > planned[2] + 1 > 20
        assert flows[2:6] == pytest.approx([*planned[2:4], 0, 0], abs=0.1)
    for step in steps[2:6]:
        assert set(outcomes(step).values()) == {"partitioned"}
        assert sum(step.delivery.power_kw.values()) == pytest.approx(
            sum(step.delivery.load_kw.values()), abs=0.1
        )
    # a and b still trade: without c, their marginal costs are equal.
    power = steps[5].delivery.power_kw
    assert 0.10 + 4e-4 * power["gen a"] == pytest.approx(0.15 + 4e-4 * power["gen b"], abs=1e-4)
    assert set(outcomes(steps[6]).values()) == {"converged"}


def test_an_island_without_supply_sheds_and_says_so():
    case = chain(storage=(), generators=chain().generators[:2])
    steps = records(case, outages=(Outage(link=("b", "c"), step=0, steps=1),), steps=2)
    assert steps[0].delivery.shed_kw == {"bus c": pytest.approx(80, abs=1e-3)}
    assert steps[1].delivery.shed_kw == {}


def test_the_plant_goes_on_without_a_silent_controller():
    steps = records(chain(), outages=(Outage(subsystem="c", step=1, steps=2),), steps=4)
    assert [step.silent for step in steps] == [[], ["c"], ["c"], []]
    assert steps[0].delivery.power_kw["battery"] > 10
    assert steps[1].delivery.power_kw["battery"] == 0
    assert steps[1].faults == {"no set points from c: safe state": 1}
    assert set(outcomes(steps[3]).values()) == {"converged"}


@pytest.mark.parametrize("mode", ["lockstep", "async"])
@pytest.mark.parametrize("algorithm", ["admm", "dal"])
def test_a_controller_that_restarts_in_mid_step_rejoins_in_the_next(mode, algorithm):
    crash = Crash("b", step=0, after_s=0.06, down_s=0.5)
    steps = records(chain(), [crash], algorithm=algorithm, mode=mode, delay_ms=20, steps=2)
    assert set(outcomes(steps[0]).values()) == {"partitioned"}
    assert set(outcomes(steps[1]).values()) == {"converged"}


def test_at_the_deadline_everyone_still_issues_set_points_within_limits():
    steps = records(chain(), algorithm="dal", delay_ms=100, deadline_s=3, silence_s=2, steps=3)
    for step in steps:
        assert step.agree_s == pytest.approx(3)
        assert set(outcomes(step).values()) == {"deadline"}
        assert all(
            step.delivery.power_kw[u] == kw
            for r in step.reports.values()
            for u, kw in r.setpoint_kw.items()
        )


def test_the_link_model_has_the_loss_and_bursts_that_were_asked_for():
    settings = Settings(loss=0.9, links=(LinkSettings(between=("b", "a"), loss=0.2, burst=5),))
    model = LinkModel("a", "b", settings)
    lost = [not model.delays_s() for _ in range(50_000)]
    bursts = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    assert np.mean(lost) == pytest.approx(0.2, abs=0.02)
    assert np.mean(bursts) == pytest.approx(5, rel=0.1)


def objects_held_by(root):
    """Unlike the process's own count, this is not moved by other threads or by warming caches."""
    seen, found = {}, [root]
    while found:
        item = found.pop()
        if id(item) not in seen and not isinstance(item, type | types.FunctionType):
            seen[id(item)] = item
            found += [] if isinstance(item, types.ModuleType) else gc.get_referents(item)
    return len(seen)


@pytest.mark.parametrize("links", [{}, {"loss": 0.1, "delay_ms": 5}])
def test_no_object_piles_up_from_step_to_step(links):
    simulator = Simulator(*fit(chain(("a", "b")), Settings(steps=81, **links)))
    early, late = (objects_held_by(simulator) for record in simulator if record.step in (20, 80))
    assert late - early < 50


def test_nothing_piles_up_at_a_site_or_in_its_recorder(tmp_path):
    """A site keeps the forecasts of one day, so the count begins after the first 24 steps."""
    forecasts = [Sent(Forecast(profiles={"day": [0.5] * 3}), step, 1.0) for step in range(0, 68, 2)]
    simulator, counts = sites(chain(("a",), horizon=1), forecasts, steps=68), []
    with Recorder.open(tmp_path, simulator.parts["a"], simulator.settings) as recorder:
        for name, record in simulator:
            recorder.add(record, simulator.sites[name].snapshot())
            if record.step - MIDNIGHT in (27, 67):
                counts.append(objects_held_by([simulator.sites, recorder]))
    assert counts[1] - counts[0] < 10
