import json
from dataclasses import replace

import numpy as np
import pytest
from support import chain, summary, table

from dal_dispatch import InputError, simulate
from dal_dispatch.case.model import Bus
from dal_dispatch.configure import fit
from dal_dispatch.options import options
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.run import run_simulation
from dal_dispatch.units.generator import Generator


def test_the_files_hold_what_the_interface_promises(tmp_path):
    result = simulate("ring6", steps=3, seed=5, out=tmp_path)
    totals, steps, units, lines = (
        summary(tmp_path),
        *(table(tmp_path / f"{n}.csv") for n in ("steps", "units", "lines")),
    )
    assert totals == json.loads(json.dumps(result.summary))
    assert (totals["format"], totals["steps"], totals["seed"], totals["status"]) == (
        1,
        3,
        5,
        "finished",
    )
    assert options(Settings).keys() - {"plant_case"} <= totals.keys()
    assert sum(float(row["cost"]) for row in steps) == pytest.approx(totals["total_cost"])
    soc = [float(row["soc"]) for row in units if row["kind"] == "storage"]
    assert soc == pytest.approx(result.soc["flow_battery"])
    assert [(row["from"], row["to"]) for row in lines[:2]] == [
        ("pcc", "market"),
        ("market", "barn"),
    ]
    # Signs: what leaves the bus pcc over its three lines is what the grid delivers.
    flow = [float(row["flow_kw"]) for row in lines[:7]]
    assert flow[0] + flow[2] - flow[6] == pytest.approx(result.power_kw["utility"][0], abs=0.1)


def test_the_imbalance_indices_are_eq_17_and_18():
    case = chain(("a", "b"), storage=())
    result = simulate(case, algorithm="dal", stop="paper", tolerance=20, steps=1)
    coupled, local = result.steps["coupled_imbalance_kw"][0], result.steps["local_imbalance_kw"][0]
    assert coupled > 0.1
    surplus = np.array([result.power_kw[unit][0] - 80 for unit in ("gen a", "gen b")])
    flow, half_gap = result.flow_kw[0, 0], coupled / np.sqrt(2) / 2
    either = [
        np.hypot(surplus[0] - flow + gap, surplus[1] + flow + gap) for gap in (half_gap, -half_gap)
    ]
    assert local in (pytest.approx(either[0], abs=1e-4), pytest.approx(either[1], abs=1e-4))


def test_an_earlier_run_is_replaced_only_when_asked(tmp_path):
    simulate(chain(), steps=2, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="earlier run"):
        simulate(chain(), steps=1, out=tmp_path)
    assert summary(tmp_path)["steps"] == 2
    simulate(chain(), steps=1, out=tmp_path, overwrite=True)
    assert (summary(tmp_path)["steps"], (tmp_path / "notes.txt").read_text()) == (1, "mine")


def test_a_run_can_be_repeated_from_its_folder(tmp_path):
    first = simulate(chain(), link_up=0.7, seed=9, horizon=2, forecast_error=0.1, out=tmp_path)
    again = simulate(tmp_path / "input", settings=tmp_path / "input/settings.yaml")
    assert np.array_equal(first.steps["cost"], again.steps["cost"])


def test_an_interrupted_run_keeps_its_finished_steps(tmp_path):
    def interrupt(rows):
        assert len(table(tmp_path / "steps.csv")) == rows["steps"][0][0] + 1
        if rows["steps"][0][0] == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_simulation(*fit(chain(), Settings(steps=0)), tmp_path, interrupt)
    assert (summary(tmp_path)["status"], summary(tmp_path)["steps"]) == ("interrupted", 3)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    case = replace(
        chain(("a",), storage=()),
        subsystems={"a": ("@bus",)},
        buses=(Bus(id="@bus", load_kw=1),),
        generators=(Generator(id='=cmd("x"),y', bus="@bus", max_kw=5),),
    )
    simulate(case, steps=1, out=tmp_path)
    (row,) = table(tmp_path / "units.csv")
    assert (row["unit"], row["bus"]) == ('\'=cmd("x"),y', "'@bus")
