"""A plant that we did not write."""

import sys
from pathlib import Path

import numpy as np
import pytest

from dal_dispatch.cli.main import main

EXAMPLE = Path(__file__).parents[2] / "examples/opendss"


def day_of(start, domain, case, *arguments):
    """What the example prints for each step, as a table."""
    start("run", case, "--no-plant", "--nodes-per-process", 2, "--domain-id", domain)
    local = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": 1}
    script = EXAMPLE / "plant.py"
    output = start.command(
        sys.executable, script, *arguments, ROS_DOMAIN_ID=domain, **local
    ).finish()
    return np.genfromtxt(output[output.index("step lowest_pu") :].splitlines(), names=True)


def test_an_imported_feeder_stays_in_its_band_while_its_regulators_move(start, domain, tmp_path):
    file, case = EXAMPLE / "regulated.dss", tmp_path / "ridge"
    assert main(["import", str(file), "--subsystems", "2", "--out", str(case)]) == 0
    day = day_of(start, domain, case, file, "--case", case)
    assert np.count_nonzero(day["tap_moves"]) >= 3
    assert day["lowest_pu"].min() >= 0.95
    assert day["highest_pu"].max() <= 1.051
    assert not day["shed_kw"].any()


def test_the_voltages_that_opendss_finds_stay_in_the_band(start, domain):
    day = day_of(start, domain, EXAMPLE, 12)
    assert list(day["step"]) == list(range(12))
    assert day["lowest_pu"].min() >= 0.95
    # At noon the limit is reached and not passed, so OpenDSS and the controllers agree.
    assert day["highest_pu"].max() == pytest.approx(1.05, abs=2e-4)
    assert day["highest_pu"][5:8] == pytest.approx(1.05, abs=2e-4)
    assert day["solar_kvar"][6] == pytest.approx(-40, abs=1)
    assert day["flexible_kw"][3:9].sum() * 2 == pytest.approx(-80, abs=0.7)
    assert not day["shed_kw"].any()
