"""The manual's hybrid inverter: solar power and a battery on a bus behind a limited line."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from ac_reference import solve_day
from exact_day import ExactDay

from dal_dispatch import load_case, simulate

MANUAL = (Path(__file__).parents[2] / "docs/hybrid-inverters.md").read_text()
PROFILES = "time,sun,price\n00:00,1,0.1\n01:00,1,0.12\n02:00,0.3,0.3\n03:00,0,0.2\n"


@pytest.fixture
def case(tmp_path):
    text = re.search(r"(?s)```yaml\n(.*?)```", MANUAL)[1]
    (tmp_path / "case.yaml").write_text(text)
    hours = "".join(f"{hour:02}:00,0,0.01\n" for hour in range(4, 24))
    (tmp_path / "profiles.csv").write_text(PROFILES + hours)
    return replace(load_case(tmp_path), steps=4, horizon=4)


@pytest.mark.parametrize("algorithm", ["central", "admm"])
def test_the_battery_stores_the_sun_that_the_inverter_cannot_pass(case, algorithm):
    result = simulate(case, algorithm=algorithm, reference=False)
    assert result.power_kw["panels"] + result.power_kw["battery"] == pytest.approx(
        [5, 5, 5, 3.4], abs=0.02
    )
    assert result.summary["curtailed_kwh"] == pytest.approx(0, abs=0.02)
    assert result.summary["total_cost"] == pytest.approx(ExactDay(case).cost, abs=0.01)


def test_under_ac_the_limit_is_one_of_apparent_power(case):
    case = replace(case, network="ac")
    result = simulate(case, reference=False)
    assert result.summary["overloaded_lines"] == {}
    assert result.power_kw["battery"][:2] == pytest.approx([-3, -3], abs=0.02)
    assert result.steps["cost"] == pytest.approx([step.cost for step in solve_day(case)], abs=0.01)
