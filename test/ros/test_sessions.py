"""Sessions and bills on the wire: two sites with keys, an owner and an operator."""

from datetime import datetime, timedelta

import pytest
from processes import outcomes_of, split, steps_of, wait_for
from support import site, table

from dal_dispatch.case.writer import write_case
from dal_dispatch.units.flexible_load import FlexibleLoad


def test_an_owner_s_car_is_charged_and_both_sites_bill_it_alike(start, domain, tmp_path):
    car = FlexibleLoad(
        id="car", bus="bus b", min_kw=7, max_kw=7, energy_kwh=0, opens="00:00", closes="00:00"
    )
    case = write_case(site([0.2] * 24, horizon=2, flexible_loads=(car,)), tmp_path / "case")
    flags = ["--speed", 2400, "--period-ms", 10, "--deadline-s", 1.2, "--domain-id", domain]
    bundles = split(case, tmp_path / "bundles", "--field", *flags)
    a, b = tmp_path / "a", tmp_path / "b"
    for folder in (a, b):
        start("node", bundles / folder.name, "--out", folder)
    wait_for(lambda: "converged" in outcomes_of(b))

    now = datetime.fromisoformat(steps_of(b)[-1]["time"])
    session = ("--unit", "car", "--kwh", 5000, "--by", (now + timedelta(days=20)).isoformat())
    answer = start("send", "charge", bundles / "b", *session).finish()
    assert "Taken by site b" in answer
    assert "can take only" in answer

    def billed_by_both():
        rows = [table(folder / "trades.csv") for folder in (a, b)]
        return [row for row in rows[0] if row in rows[1] and float(row["energy_kwh"]) > 6.9]

    assert float(wait_for(billed_by_both)[0]["payment"]) == pytest.approx(1.4, abs=0.03)
    refused = start("send", "unplug", bundles / "operator", "--unit", "van").finish(code=2)
    assert "no site that was asked has a unit" in refused
