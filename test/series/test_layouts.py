"""JSON, a row a day, several tables in one file, and other layouts than a plain table."""

import json
from datetime import datetime, timedelta, timezone

import pytest

UTC_MIDNIGHT = datetime(2025, 6, 17, tzinfo=timezone.utc)
TIMES = [f"2025-06-17T0{hour}:00:00Z" for hour in range(4)]
UNIX = [1750118400 + 3600 * hour for hour in range(4)]
VALUES = [1.234, 2, 3]
ROWS = list(zip(TIMES, VALUES, strict=False))


def values(case):
    return case.profiles.columns["x"].tolist()


@pytest.mark.parametrize(
    ("document", "source"),
    [
        ([{"time": t, "x": v} for t, v in ROWS], ""),
        ({"count": 3, "results": [{"x": v, "valid_from": t} for t, v in reversed(ROWS)]}, ""),
        ({"data": [{"at": t, "a": {"b": v, "tags": []}} for t, v in ROWS]}, "column: a.b, name: x"),
        ({"unix_seconds": UNIX[:3], "x": VALUES, "unit": "EUR/MWh"}, ""),
        ({"result": {"x": dict(ROWS), "y": dict.fromkeys(TIMES, 9)}}, ""),
        ({t: {"x": v, "y": 9} for t, v in ROWS}, ""),
        ({"series": [[1000 * t, v] for t, v in zip(UNIX, VALUES, strict=False)]}, "name: x"),
        (
            {
                "homes": [
                    {
                        "today": [{"x": v, "startsAt": t} for t, v in ROWS[:2]],
                        "tomorrow": [{"x": v, "startsAt": t} for t, v in ROWS[2:]],
                    }
                ]
            },
            "",
        ),
        (
            {
                "utc_offset_seconds": 7200,
                "hourly": {"time": [f"2025-06-17T0{h}:00" for h in (2, 3, 4)], "x": VALUES},
                "daily": {"time": ["2025-06-17"], "sunrise": ["2025-06-17T04:43"]},
            },
            "",
        ),
    ],
    ids=["records", "newest", "nested", "lists", "by time", "by time 2", "pairs", "days", "zone"],
)
def test_json(read, document, source):
    case = read(json.dumps(document, indent=1), source=source)
    assert (case.profiles.start, values(case)) == (UTC_MIDNIGHT, VALUES)


def test_json_records_that_have_lists_of_their_own(read):
    records = [{"dt": t, "x": 7, "weather": [{"id": 800}, {"id": 1}]} for t in UNIX]
    assert values(read(json.dumps({"hourly": records}))) == [7] * 4


def test_json_records_take_the_keys_of_those_around_them(read, problems_of):
    days = [
        {"date": f"2025-06-{day}", "hours": [{"time": t, "v": day} for t in ("00:00", "12:00")]}
        for day in (17, 18)
    ]
    assert values(read(json.dumps(days), step=720, source="name: x")) == [17, 17, 18, 18]
    meters = [{"meter": m, "values": [[t, n] for t in UNIX]} for n, m in enumerate("ab")]
    assert "where: {meter: a}" in problems_of(read, json.dumps(meters), source="name: x")[0]
    assert values(read(json.dumps(meters), source="name: x, where: {meter: b}")) == [1] * 4


@pytest.mark.parametrize(
    "document",
    [
        {"watts": dict(ROWS), "amps": dict(ROWS)},
        [{"date": f"2025-06-{day}", "total": 3, "values": [1, 2]} for day in (17, 18)],
    ],
    ids=["two lists", "a total and its parts"],
)
def test_json_with_several_series_needs_a_column(read, problems_of, document):
    assert "no column 'x'" in problems_of(read, json.dumps(document), source="name: x")[0]


def test_a_fill_value_is_no_value(read, problems_of):
    text = json.dumps({"fill_value": -999.0, "time": TIMES, "x": [1, 2, -999.0, 4]})
    assert "marks a missing value" in problems_of(read, text)[0]


def test_json_lines(read):
    assert values(read("\n".join(json.dumps({"time": t, "x": v}) for t, v in ROWS))) == VALUES


def test_json_with_a_list_for_each_sensor_needs_a_choice(read, problems_of):
    text = json.dumps({name: [{"time": t, "x": n} for t in TIMES] for n, name in enumerate("ab")})
    assert "where: {path: a}" in problems_of(read, text)[0]
    assert values(read(text, source="where: {path: b}")) == [1] * 4


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"a": [\n{"time": "2025-06-17", "x": 1},', "x.csv:2: this is not valid JSON"),
        ('{"error": "too many requests"}', "no list of times and values"),
        ("[" * 100_000, "nested too deeply"),
        (json.dumps({"time": TIMES, "x": [1, None, 3, 4]}), "x.csv:2: column 'x' has no value"),
        (json.dumps({"time": TIMES, "x": [1, 2], "y": [1, 2, 3, 4]}), "x.csv:3: column 'x' has no"),
        (json.dumps({"time": TIMES, "power": [1, 2, 3, 4]}), "there is no column 'x'"),
        ("<!DOCTYPE html>\n<html><p>Please log in</p></html>", "XML or HTML"),
    ],
    ids=["cut", "no table", "deep", "null", "short list", "no column", "html"],
)
def test_refused_documents(read, problems_of, text, expected):
    assert expected in problems_of(read, text, source="column: x")[0]


def test_a_file_named_json_is_refused_as_json(read, problems_of, tmp_path):
    (tmp_path / "x.json").write_text("// prices\n[]")
    assert "x.json:1: this is not valid JSON" in problems_of(read, profiles="x.json")[0]


@pytest.mark.parametrize("title", ['{"site": 7}', "<Site><7>"])
def test_a_title_in_brackets_is_neither_json_nor_xml(read, title):
    assert values(read(f"{title}\ntime,x\n00:00,1\n12:00,2", step=720)) == [1, 2]


@pytest.mark.parametrize(
    "headings",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour + 1}:00" for hour in range(24)],
        [f"{hour}-{hour + 1}" for hour in range(24)],
        [f"HE{hour + 1:02}" for hour in range(24)],
        [str(number + 1) for number in range(48)],
        [f"Hour {hour + 1}" for hour in range(24)],
        [f"hh_{number}" for number in range(48)],
    ],
    ids=["starts", "ends", "ranges", "hour ending", "numbered", "hours", "half hours"],
)
def test_a_row_a_day(read, headings):
    count = len(headings)
    rows = [
        f"7,2025-02-{17 + day},{','.join(str(day * count + n) for n in range(count))},999"
        for day in range(2)
    ]
    text = "\n".join([f"Meter,Date,{','.join(headings)},Total", *rows])
    case = read(text, step=1440 // count, source="name: x")
    assert (case.profiles.start, values(case)) == (datetime(2025, 2, 17), list(range(2 * count)))


def test_a_row_a_day_names_its_own_lines_and_keeps_its_columns(read, problems_of):
    text = "Date,00:00,06:00,12:00,18:00\n2025-02-17,1,2,3,4\n2025-02-18,5,,7,8\n"
    (problem,) = problems_of(read, text, source="name: x")
    assert problem.startswith("x.csv:3: column 'value' has no value from 2025-02-18 06:00")
    assert values(read(text, step=1440, source="name: x, column: '12:00'")) == [3, 7]


def test_a_row_a_day_keeps_the_unit_of_its_header(read, problems_of):
    text = "Date," + ",".join(f"kWh_{n + 1}" for n in range(48)) + "\n2025-02-17" + ",1" * 48
    assert "Give quantity: energy" in problems_of(read, text, source="name: x")[0]


def test_a_row_a_day_with_25_numbered_hours(read):
    head = "Date," + ",".join(str(hour + 1) for hour in range(25))
    rows = ["2025-10-25," + "1," * 24, "2025-10-26," + ",".join("2" * 25)]
    case = read("\n".join([head, *rows]), source="name: x", case="time_zone: Europe/Berlin")
    assert values(case) == [1] * 24 + [2] * 25


@pytest.mark.parametrize(
    ("middle", "expected"),
    [
        ("time,z\n2025-06-17 02:00,9", [1, 2]),
        ("\nDaily values\nDate,rain,wind,sun\n2025-06-17,9,9,9", [1, 2]),
        ("time,z\n2025-06-17 00:00,9\ntime,x,y\n2025-06-17 02:00,3,0", [1, 2, 3]),
        ("time,z,X\n2025-06-17 02:00,9,3", [1, 2, 3]),
        ("Meter replaced,see ticket\n2025-06-17 02:00,3,0", [1, 2, 3]),
        ("\nLocal time,z\n2025-06-17 02:00,9", [1, 2]),
        ("Day 2,,\n2025-06-17 02:00,3,0", [1, 2, 3]),
        ("Start,logger restarted\n2025-06-17 02:00,3,0", [1, 2, 3]),
        ("time,x,y\nhh,kW,kW\n2025-06-17 02:00,3,0", [1, 2, 3]),
    ],
    ids=["other", "wider", "resumed", "reordered", "remark", "local", "day", "start", "units"],
)
def test_rows_under_another_header_count_by_its_headings(read, middle, expected):
    text = f"time,x,y\n2025-06-17 00:00,1,0\n2025-06-17 01:00,2,0\n{middle}"
    assert values(read(text)) == expected


def test_a_table_beside_another_does_not_take_its_times(read, problems_of):
    text = "time,y,,time,x\n00:00,9,,00:00,1\n12:00,9,,{},2"
    assert values(read(text.format("12:00"), step=720)) == [1, 2]
    assert "has its own times" in problems_of(read, text.format("06:00"), step=720)[0]


@pytest.mark.parametrize("head", ["from,to", "valid_from,valid_to", "timestamp,end"])
def test_intervals_in_unix_time(read, head):
    text = f"{head},x\n{UNIX[0]},{UNIX[2]},1\n{UNIX[2]},{UNIX[3]},2"
    assert values(read(text)) == [1, 1, 2]


def test_a_large_number_is_no_end_time(read):
    text = "time,Energy to grid,x\n" + "".join(f"{t},{t // 2},1\n" for t in UNIX)
    assert values(read(text)) == [1] * 4


def test_a_few_hours_at_either_end_of_quarter_hours_are_no_gap(read, problems_of):
    def text(minutes):
        times = (datetime(2025, 10, 1) + timedelta(minutes=each) for each in minutes)
        return "time,x\n" + "".join(f"{time},{time.hour}\n" for time in times)

    assert values(read(text([0, 60, *range(120, 240, 15), 240, 300, 360]))) == list(range(7))
    holed = text([*range(0, 120, 15), 120, 180, *range(240, 360, 15)])
    assert "gap from 2025-10-01 02:15" in problems_of(read, holed)[0]


def test_a_short_file_repeats_only_for_a_run_that_ends_within_it(read, problems_of):
    text = "time,x\n00:00,1\n01:00,2\n02:00,3"
    assert read(text, case="steps: 3").profiles.window("x", 0, 5).tolist() == [1, 2, 3, 1, 2]
    assert "gap from 03:00 to 24:00" in problems_of(read, text, case="steps: 4")[0]
    five_hours = text + "\n03:00,4\n04:00,5"
    assert "gap from 05:00 to 24:00" in problems_of(read, five_hours, case="steps: 3")[0]
