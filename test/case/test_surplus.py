import pytest

from dal_dispatch.case.reader import load_case

BATTERY = "storage: [{id: b, bus: 1, capacity_kwh: 100, charge_kw: 50, discharge_kw: 50, %s}]"


@pytest.fixture
def load(tmp_path):
    """A generator at bus 1, and behind a line a load of 100 kW that halves at noon."""

    def run(min_kw, line_kw=".inf", more="", own_load=0):
        (tmp_path / "day.csv").write_text("time,day\n00:00,1\n12:00,0.5\n")
        (tmp_path / "case.yaml").write_text(
            f"generators: [{{id: g, bus: 1, min_kw: {min_kw}, max_kw: 500}}]\n"
            f"buses: [{{id: 1, load_kw: {own_load}}}, {{id: 2, load_kw: 100, profile: day}}]\n"
            f"lines: [{{from: 1, to: 2, max_kw: {line_kw}}}]\n"
            "step_minutes: 60\nhorizon: 2\nprofiles: day.csv\nsubsystems: {a: [1, 2]}\n" + more
        )
        return load_case(tmp_path)

    return run


@pytest.mark.parametrize(
    ("min_kw", "line_kw", "more"),
    [
        (50, 50, ""),
        (80, 60, "grid: [{id: m, bus: 1, import_kw: 0, export_kw: 30}]"),
        (54, 60, BATTERY % "soc_initial: 0.5"),
        (60, 60, BATTERY % "soc_initial: 0.5, retention: 0.8"),
    ],
)
def test_power_that_just_fits(load, min_kw, line_kw, more):
    assert load(min_kw, line_kw, more).generators[0].min_kw == min_kw


def test_more_than_the_load(load, problems_of):
    (problem,) = problems_of(load, 70)
    assert problem.startswith("case.yaml:1: generator g: must-run power has nowhere to go")
    assert "in step 12, it is 20 kW more" in problem


def test_more_than_the_line(load, problems_of):
    assert "it is 15 kW more" in problems_of(load, 45, 30)[0]


def test_a_negative_load_must_run_too(load, problems_of):
    (problem,) = problems_of(load, 0, own_load=-60)
    assert problem.startswith("case.yaml:2: bus 1: must-run")


def test_batteries_fill_up(load, problems_of):
    assert "full by step 22" in problems_of(load, 59.5, more=BATTERY % "soc_initial: 0.5")[0]
