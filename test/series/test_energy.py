"""Columns of energy, a meter's running total, and cells without a value."""

from datetime import datetime, timedelta
from itertools import accumulate

import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.writer import write_case

MIDNIGHT = datetime(2025, 2, 17)
COUNTER = "quantity: counter"


def rows(cells, head="time,x", minutes=15):
    lines = (f"{MIDNIGHT + timedelta(minutes=minutes * n)},{cell}" for n, cell in enumerate(cells))
    return "\n".join([head, *lines])


def values(case):
    return case.profiles.columns["x"].tolist()


@pytest.mark.parametrize(
    "readings",
    [
        [7300, 7300.5, 7300.75, 7301.5],
        [7300, 7300.5, 0.25, 1],
        ["500 Wh", "1 kWh", "250 Wh", "1 kWh"],
    ],
    ids=["plain", "reset", "units"],
)
def test_a_counter_gives_its_rise_between_readings(read, readings):
    case = read(rows(readings), step=15, source=COUNTER)
    assert (case.profiles.start, values(case)) == (MIDNIGHT, [2, 1, 3])


@pytest.mark.parametrize(
    "readings",
    [
        [7300, 7301, 0, 0, 7304, 7305],
        [7300, 7301, 512, 513],
        [7300, 7301, 7300.5, 7302],
        [100, 101, 102, 65535, 104, 105],
        [0, 0, 7300, 7301, 7302],
    ],
    ids=["drops out", "replaced", "runs back", "spike", "starts late"],
)
def test_a_counter_that_jumps_gives_no_power(read, problems_of, readings):
    assert "the counter jumps" in problems_of(read, rows(readings), step=15, source=COUNTER)[0]


def test_a_counter_may_rise_far_faster_than_on_standby(read):
    case = read(rows([50, 50.002, 50.004, 61.004], minutes=60), source=COUNTER)
    assert values(case) == pytest.approx([0.002, 0.002, 11])


def test_a_counter_is_spread_over_a_gap_only_if_asked(read, problems_of):
    lines = rows([0, 1, 2, 3, 6, 7]).split("\n")
    text = "\n".join(lines[:4] + lines[5:])
    assert "there is a gap" in problems_of(read, text, step=15, source=COUNTER)[0]
    assert values(read(text, step=15, source=f"{COUNTER}, hold: true")) == [4, 4, 8, 8, 4]


@pytest.mark.parametrize("text", ["time,x\n00:00,1\n12:00,2", rows([1])], ids=["day", "one row"])
def test_a_counter_needs_two_dated_readings(read, problems_of, text):
    assert "two readings with dates" in problems_of(read, text, source=COUNTER)[0]


YIELD_OF_A_DAY = list(accumulate([0] * 6 + [1, 2, 4, 5, 6, 7, 7, 6, 5, 3, 2, 1] + [0] * 6))
TOTAL = list(accumulate([7300, *[1, 3, 2] * 16]))


@pytest.mark.parametrize(
    ("text", "source"),
    [
        (rows([7300, 7301, 7303, 7304], "time,x (kWh)", 60), ""),
        (rows([7300, 7301, 7303, 7304]), "quantity: energy"),
        (rows([7300, 7301, 7303, 7304], "time,x (kWh)"), ""),
        (rows(YIELD_OF_A_DAY * 2, minutes=60), "quantity: energy"),
        (rows([*TOTAL[:20], TOTAL[19] - 0.01, *TOTAL[21:]], "time,x (kWh)", 60), ""),
        (rows(TOTAL[:20] + [kwh - 7000 for kwh in TOTAL[20:]], "time,x (kWh)", 60), ""),
        (rows(TOTAL, minutes=60), ""),
    ],
    ids=["hours", "energy", "no quantity", "daily reset", "runs back", "replaced", "no unit"],
)
def test_a_running_total_is_not_taken_for_energy(read, problems_of, text, source):
    assert "Give quantity: counter" in problems_of(read, text, source=source)[0]
    assert max(values(read(text, source="quantity: power"))) > 40


def test_a_saved_case_keeps_a_profile_that_only_rises(read, tmp_path):
    write_case(read(rows(TOTAL, minutes=60), source="quantity: power"), tmp_path / "saved")
    assert values(load_case(tmp_path / "saved")) == TOTAL


def test_energy_that_rises_for_a_morning_is_no_running_total(read):
    morning = [12000, 12100, 12300, 12350, 12500, 12800]
    assert values(read(rows(morning, minutes=60), source="quantity: energy")) == morning


@pytest.mark.parametrize(
    "text",
    [
        rows(["1,kWh", "2,kWh"], "time,x,Eenheid"),
        rows(["kWh,1", "kWh,2"], "time,UOM,x"),
        rows([1, 2], "Unit:,kWh\ntime,x"),
        rows([1, 2], "All values in kWh\ntime,x"),
        '{"units": {"x": "kWh"}, "time": ["2025-02-17 00:00", "2025-02-17 00:15"], "x": [1, 2]}',
        rows(["1,0.3,kWh", "2,0.6,kWh"], "time,x,cost,unit"),
        rows(["kWh,4711,1", "kWh,4711,2"], "time,unit,meter,x"),
        rows(["1,Import (kWh)", "2,Import (kWh)"], "time,x,Read Type"),
        rows([1, 2], "Consumption (kWh)\ntime,x"),
    ],
    ids=["after", "before", "key", "title", "json", "cost", "id", "in text", "brackets"],
)
def test_energy_that_is_named_outside_the_heading_asks_for_quantity(read, problems_of, text):
    assert "Give quantity: energy" in problems_of(read, text, step=15)[0]
    assert values(read(text, step=15, source="quantity: energy")) == [4, 8]


@pytest.mark.parametrize(
    "text",
    [
        rows(["1,5,kWh", "2,6,kWh"], "time,x,usage,unit"),
        rows([1, 2], "Last year,3500 kWh\ntime,x"),
        rows(["1,5", "2,6"], "Energy in kWh\ntime,x (kW),energy"),
        rows(["1,5", "2,6"], "All energy values in kWh\ntime,x,Energy"),
        rows([1, 2], "Annual consumption in kWh,3500\ntime,x"),
        rows(["1,EUR,MWh", "2,EUR,MWh"], "time,x,currency,unit"),
        rows(["1,Battery 10 kWh", "2,Battery 10 kWh"], "time,x,device"),
    ],
    ids=["another column's", "a total", "own unit", "named", "a key", "a price", "a size"],
)
def test_other_mentions_of_energy_do_not(read, text):
    assert values(read(text, step=15)) == [1, 2]


@pytest.mark.parametrize("heading", ["energyWh", "watt_hours_period"])
def test_other_spellings_of_energy_ask_for_quantity(read, problems_of, heading):
    text = rows([1, 2], f"time,{heading}")
    assert "Give quantity: energy" in problems_of(read, text, step=15, source="name: x")[0]


def test_rows_in_different_units_are_not_mixed(read, problems_of):
    text = rows(["900,Wh", "1.1,kWh", "1.2,kWh"], "time,x,Unit")
    assert "column 'Unit' tells apart" in problems_of(read, text, source="quantity: energy")[0]


def test_blank_cells(read, problems_of):
    text = rows([1, "", "NaN", 4, "unavailable"])
    assert "give blank: 0 or blank: hold" in problems_of(read, text, step=15)[0]
    assert values(read(text, step=15, source="blank: 0")) == [1, 0, 0, 4, 0]
    assert values(read(text, step=15, source="blank: hold")) == [1, 1, 1, 4, 4]
    head, *lines = text.split("\n")
    newest_first = "\n".join([head, *reversed(lines)])
    assert values(read(newest_first, step=15, source="blank: hold")) == [1, 1, 1, 4, 4]


@pytest.mark.parametrize(
    ("cells", "source", "expected"),
    [
        ([1, "1O", 3], "blank: 0", "'1O'"),
        (["", 2, 3], "blank: hold", "the cell is empty"),
        ([1, "", 3], f"blank: 0, {COUNTER}", "blank is 0"),
    ],
)
def test_blank_hides_no_other_fault(read, problems_of, cells, source, expected):
    assert expected in problems_of(read, rows(cells), step=15, source=source)[0]
