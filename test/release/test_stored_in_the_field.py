"""The bundles, records and orders that real nodes of version 1.1.0 left behind.

Its two sites took a forecast and a change, and then the owner of `south` ordered `safe`. The
plant of its bench was paused after one step.
"""

import json
import shutil

import pytest
from release.surface import RELEASES
from support import summary, table

from dal_dispatch.cli.main import main
from dal_dispatch.cli.target import recipients
from dal_dispatch.configure import fit, for_site, read_settings
from dal_dispatch.deployment.bundle import read_bundle
from dal_dispatch.deployment.standing_order import StandingOrder
from dal_dispatch.field.site import Site
from dal_dispatch.messages import Order
from dal_dispatch.results import tables
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.settings import RosSettings

STORED = RELEASES["1.1.0"]
PERIOD_S = 2.0


@pytest.fixture
def stored(tmp_path):
    """A copy in which the keys are private, which git does not keep."""
    copy = shutil.copytree(STORED, tmp_path / "stored")
    for keys in copy.rglob("keys.json"):
        keys.chmod(0o600)
    return copy


def opened(bundle):
    return read_bundle(bundle), read_settings(RosSettings, bundle / "settings.yaml", {})


def continue_site(stored, name):
    """Start a site as its node does, and run it alone for the step after its last."""
    bundle, settings = opened(stored / "field" / name)
    settings = for_site(settings, bundle.part)
    with Recorder.open(stored / "sites" / name, bundle.part, settings) as recorder:
        standing = StandingOrder(stored / "field" / name).load()
        site = Site(bundle.part, settings, incarnation=1, saved=recorder.saved, standing=standing)
        began_s, now = (recorder.summary.values["last_step"] + 1) * PERIOD_S, 0.0
        while not (output := site.advance(now, began_s + now)).record:
            now += 0.1
        recorder.add(output.record, site.snapshot())
    return site, output.record


def assert_rows_are_kept(folder, released):
    for path in released.glob("*.csv"):
        before, now = table(path), table(folder / path.name)
        assert len(now) >= len(before)
        assert all(old.items() <= new.items() for old, new in zip(before, now, strict=False))


def test_the_operators_bundle_has_the_keys_of_its_sites(stored):
    keys = recipients(stored / "field/operator", None)
    assert keys == {
        name: read_bundle(stored / "field" / name).keys[f"operator/{name}"] for name in keys
    }
    assert list(keys) == ["north", "south"]


def test_a_site_continues_its_record_with_its_state_and_its_stop(stored):
    folder = stored / "sites/south"
    soc = float(table(folder / "units.csv")[-2]["soc"])
    site, record = continue_site(stored, "south")
    assert (site.status().order, record.overridden) == ("safe", True)
    assert record.delivery.soc["battery"] == pytest.approx(soc)
    assert record.delivery.curtailed_kw == pytest.approx(12 * 0.4)  # by the stored forecast
    assert "0.1" in json.dumps(site.snapshot()["operation"]["changes"])
    assert_rows_are_kept(folder, STORED / "sites/south")
    assert len(read_run(folder).steps["step"]) == 5


@pytest.mark.parametrize("sender", ["operator", "owner"])
@pytest.mark.parametrize("kept", ["in the bundle", "in the run folder alone"])
def test_either_sender_can_end_that_stop_as_before(stored, sender, kept):
    seen = json.loads((stored / "field/south/order.json").read_text())["receipt"]
    if kept == "in the run folder alone":
        (stored / "field/south/order.json").unlink()
    site, _ = continue_site(stored, "south")
    assert site.status().order == "safe"
    site.take(Order(action="resume", ends=seen, by=sender))
    assert (site.status().order, site.refusal) == ("resume", "")


def test_a_record_gains_the_tables_and_columns_of_a_later_release(stored, monkeypatch):
    monkeypatch.setitem(tables.COLUMNS, "steps", tables.COLUMNS["steps"] + " later")
    monkeypatch.setitem(tables.COLUMNS, "events", tables.COLUMNS["events"] + " later")
    folder = stored / "sites/north"
    site, _ = continue_site(stored, "north")
    assert site.status().order == "resume"
    assert_rows_are_kept(folder, STORED / "sites/north")
    assert [row["later"] for row in table(folder / "steps.csv")] == [""] * 5
    assert (
        main(["merge", str(folder), str(stored / "sites/south"), "--out", str(stored / "m")]) == 0
    )
    assert summary(stored / "m")["steps"] == 5


def test_the_plant_continues_its_record_and_stays_paused(stored):
    bundle, settings = opened(stored / "bench/plant")
    with Recorder.open(stored / "plant", bundle.case, fit(bundle.case, settings)[1]) as recorder:
        assert (recorder.saved["step"], recorder.summary.values["steps"]) == (0, 1)
    assert_rows_are_kept(stored / "plant", STORED / "plant")
    assert [stop.action for stop in StandingOrder(stored / "bench/plant").load()] == ["pause"]
    assert [read_bundle(stored / "bench" / name).part.name for name in ("north", "south")] == [
        "north",
        "south",
    ]


def test_the_sites_records_merge_as_they_did(tmp_path):
    sites = [str(STORED / "sites" / name) for name in ("north", "south")]
    assert main(["merge", *sites, "--out", str(tmp_path / "merged")]) == 0
    then, now = read_run(STORED / "merged"), read_run(tmp_path / "merged")
    assert now.summary["total_cost"] == pytest.approx(then.summary["total_cost"])
    assert (now.events, now.faults) == (then.events, then.faults)
    for name in ("power_kw", "power_kvar", "soc", "voltage_pu", "ac_flow_kw"):
        assert getattr(now, name) == pytest.approx(getattr(then, name), abs=1e-5, nan_ok=True)
