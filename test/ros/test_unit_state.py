"""Kinds of unit with a state, added to a copy of the package as docs/extending.md says."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from support import table

import dal_dispatch

ROOT = Path(__file__).parents[2]

# As version 1.1.0 described it: the unit declares nothing, and its `effect` keeps a SoC.
HEAT_STORE = """
from dataclasses import dataclass

from dal_dispatch.units.unit import Effect, Unit


@dataclass(frozen=True, kw_only=True)
class HeatStore(Unit):
    kind = "heat_store"

    @property
    def nameplate_kw(self):
        return -2.0, 0.0

    def effect(self, ahead, power_kw):
        return Effect(soc=ahead.state.soc.get(self.id, 0.1) - power_kw / 20)

    def add_rows(self, rows, ahead):
        room_kwh = (0.4 - ahead.state.soc.get(self.id, 0.1)) * 20
        return rows.variable(-min(max(room_kwh, 0.0), 2.0), 0.0, 1.0)
"""

CASE = """
step_minutes: 60
horizon: 4
steps: 4
profiles: profiles.csv
subsystems: {town: [plant], hill: [tower]}
buses: [{id: plant, load_kw: 1}, {id: tower}]
lines: [{from: plant, to: tower}]
grid: [{id: utility, bus: plant, import_kw: 20, price_profile: price}]
pumps: [{id: pump, bus: tower, max_kw: 3, kwh_per_m: 2, draw_kw: 1, height_m: 1.5}]
heat_stores: [{id: store, bus: tower}]
"""
# The tower is filled in the two cheap hours, and lasts through the dear ones.
PRICES = "time,price\n" + "".join(
    f"{hour:02}:00,{price}\n" for hour, price in enumerate([0.1, 0.12, 0.3, 0.31, 0.32, 0.05] * 4)
)
LEVELS_M = [1.0, 1.5, 1.0, 0.5]
SOCS = [0.2, 0.3, 0.4, 0.4]

PROGRAM = """
import json
from pathlib import Path

from field_support import Meters, by_site, record_sites, sites

from dal_dispatch import load_case, simulate
from dal_dispatch.cli.main import main
from dal_dispatch.simulation.virtual_time import Crash

case = load_case("case")
result = simulate(case)
found = {"level_m": list(result.unit_state["pump"]["level_m"]), "soc": list(result.soc["store"])}

crashes = [Crash(name, 2, 0.01, 0.02) for name in case.subsystems]
folders = record_sites(sites(case, crashes), Path("sites"))
assert main(["merge", *map(str, folders), "--out", "merged"]) == 0
assert main(["report", "merged"]) == 0

gauge = Meters("hill", lambda now, last: {"unit_state": {"pump": {"level_m": 1.5}}})
gauge.simulator = sites(case, rigs={"hill": gauge}, steps=1)
delivery = by_site(gauge.simulator)["hill"][0].delivery
found["gauged"] = [delivery.power_kw["pump"], delivery.unit_state["pump"]["level_m"]]
Path("found.json").write_text(json.dumps(found))
"""


@pytest.fixture
def extended(tmp_path):
    """The environment of a process that uses the extended package."""
    package = shutil.copytree(Path(dal_dispatch.__file__).parent, tmp_path / "dal_dispatch")
    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/extending.md").read_text())
    (package / "units/pump.py").write_text(next(text for text in blocks if "class Pump" in text))
    (package / "units/heat_store.py").write_text(HEAT_STORE)
    model = (package / "case/model.py").read_text()
    imports = "from dal_dispatch.units.pump import Pump\n"
    imports += "from dal_dispatch.units.heat_store import HeatStore\n"
    lists = "    pumps: tuple[Pump, ...] = ()\n    heat_stores: tuple[HeatStore, ...] = ()\n"
    for anchor, added in (("from dal_dispatch.units.unit ", imports), ("    buses: tuple", lists)):
        model = model.replace(anchor, added + anchor, 1)
    (package / "case/model.py").write_text(model)
    (tmp_path / "case").mkdir()
    (tmp_path / "case/case.yaml").write_text(CASE)
    (tmp_path / "case/profiles.csv").write_text(PRICES)
    paths = [str(tmp_path), str(ROOT / "test"), os.environ.get("PYTHONPATH", "")]
    return {"PYTHONPATH": os.pathsep.join(paths)}


def assert_recorded(folder):
    levels_m = [float(row["value"]) for row in table(folder / "states.csv")]
    socs = [float(row["soc"]) for row in table(folder / "units.csv") if row["unit"] == "store"]
    assert levels_m == pytest.approx(LEVELS_M, abs=0.01)
    assert socs == pytest.approx(SOCS, abs=0.01)


def test_a_state_reaches_the_result_a_restarted_site_and_the_report(extended, start, tmp_path):
    start.command(sys.executable, "-c", PROGRAM, **extended).finish()
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["level_m"] == pytest.approx(LEVELS_M, abs=0.01)
    assert found["soc"] == pytest.approx(SOCS, abs=0.01)
    assert found["gauged"] == pytest.approx([-1, 1.5], abs=0.01)  # the tower is full already
    assert "restart" in (tmp_path / "merged/events.csv").read_text()
    assert_recorded(tmp_path / "merged")
    page = (tmp_path / "merged/report.html").read_text()
    assert "water level, m" in page
    assert "state of charge" in page


def test_a_state_crosses_ros(extended, start, domain, tmp_path):
    flags = ["--nodes-per-process", 2, "--domain-id", domain, "--no-reference"]
    start("run", "case", *flags, "--out", "ros", **extended).finish()
    assert_recorded(tmp_path / "ros")
    assert table(tmp_path / "ros/faults.csv") == []
