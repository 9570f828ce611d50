import dataclasses
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dal_dispatch.case.model import Bus, Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.shipped import shipped_cases
from dal_dispatch.case.writer import write_case
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.units.grid import Grid


def plain(case):
    profiles = {name: values.tolist() for name, values in case.profiles.columns.items()}
    start = case.profiles.start
    fields = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)}
    return fields | {"profiles": (profiles, start and start.isoformat())}


@pytest.mark.parametrize("name", shipped_cases())
def test_shipped_cases_come_back_exactly(name, tmp_path):
    case = load_case(name)
    assert plain(load_case(write_case(case, tmp_path / "new"))) == plain(case)


def test_the_file_is_short_and_readable(tmp_path):
    case = Case(
        name="hut",
        step_minutes=15,
        horizon=4,
        steps=96,
        subsystems={"no": ("1", "08")},
        buses=(Bus(id="1"), Bus(id="08", load_kw=np.float64(2.5))),
        grid=(Grid(id="mains", bus="1", import_kw=10, cost_linear=0.1),),
    )
    assert write_case(case, tmp_path, comment="A hut.\n\nMade up.").read_text() == (
        "# A hut.\n#\n# Made up.\nformat: 1\nname: hut\nstep_minutes: 15\nhorizon: 4\n\n"
        'subsystems:\n  "no": [1, "08"]\n\n'
        "grid:\n  - {id: mains, bus: 1, import_kw: 10, cost_linear: 0.1}\n\n"
        'buses:\n  - {id: 1}\n  - {id: "08", load_kw: 2.5}\n'
    )
    assert not (tmp_path / "profiles.csv").exists()


def test_a_start_survives_without_profiles(tmp_path):
    case = Case(name="a", step_minutes=7, horizon=1, steps=3, subsystems={"a": ("1",)}, buses=())
    case = dataclasses.replace(
        case, buses=(Bus(id="1"),), profiles=Profiles(start=datetime(2024, 6, 1, 6))
    )
    assert plain(load_case(write_case(case, tmp_path))) == plain(case)


names = st.text(min_size=1, max_size=12).filter(lambda text: text == text.strip())
numbers = st.floats(-1e9, 1e9)
headings = ["load", "Load", "time", "hour", "1", "a;b", 'say "x", y', "Süd (kWh)", "#", "end"]
starts = [
    None,
    datetime(2024, 2, 28, 23, 7),
    datetime(2024, 10, 27, 1, 30, tzinfo=ZoneInfo("Europe/Berlin")),
    datetime(2024, 3, 31, tzinfo=ZoneInfo("Europe/Berlin")),
    datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=-3.5))),
]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(
    ids=st.lists(names, min_size=1, max_size=12, unique=True),
    columns=st.lists(st.sampled_from(headings), min_size=1, max_size=3, unique=True),
    values=st.lists(numbers, min_size=1, max_size=30),
    step=st.sampled_from([1 / 60, 0.125, 7, 15, 60, 1440]),
    start=st.sampled_from(starts),
    used=st.booleans(),
)
def test_any_case_comes_back_exactly(tmp_path_factory, ids, columns, values, step, start, used):
    profile = columns[0] if used else None
    case = Case(
        name=ids[0],
        step_minutes=step,
        horizon=3,
        steps=max(len(values) // 2, 1),
        subsystems={ids[-1]: tuple(ids)},
        buses=tuple(Bus(id=id, load_kvar=values[0]) for id in ids),
        grid=(Grid(id=ids[0], bus=ids[-1], import_kw=1 / 3, price_profile=profile),),
        time_zone=start and start.tzinfo,
        profiles=Profiles(
            columns={name: np.roll(values, n) for n, name in enumerate(columns)}, start=start
        ),
    )
    path = write_case(case, tmp_path_factory.getbasetemp() / "written", comment=ids[0])
    assert plain(load_case(path)) == plain(case)
