from dataclasses import dataclass, replace
from pathlib import Path

from dal_dispatch import load_case
from dal_dispatch.case.neighbours import Graph
from dal_dispatch.case.slice import slices_of
from dal_dispatch.documents.entries import Entry, added_key


def test_a_slice_holds_its_own_data_only():
    farm = slices_of(load_case("ring6"))["farm"]
    assert [unit.id for unit in farm.case.units] == ["biogas", "array"]
    assert [bus.id for bus in farm.case.buses] == ["barn", "field"]
    assert [*farm.case.profiles.columns] == ["sun"]
    assert [(port.line, port.neighbour) for port in farm.ports] == [
        (1, "town"),
        (2, "town"),
        (4, "works"),
    ]


def test_the_fingerprint_tells_cases_apart():
    case = load_case("ring6")
    others = (
        case,
        load_case("ring6"),
        replace(case, horizon=2),
        replace(case, generators=case.generators[:1]),
    )
    assert len({slices_of(other)["farm"].fingerprint for other in others}) == 3


def test_all_members_of_an_island_derive_one_shallow_tree():
    links = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("x", "y")]
    trees = [Graph("abcdexy", links).tree(name) for name in "abcde"]
    assert all(tree == trees[0] for tree in trees)
    assert (trees[0].parents["c"], trees[0].height) == (None, 2)
    assert Graph("abcdexy", links).tree("a", frozenset({("b", "c")})).parents.keys() == {"a", "b"}
    assert slices_of(load_case("pge69"))["s1"].graph.diameter() == 4


def test_a_case_keeps_the_fingerprint_that_version_1_1_0_gave_it():
    # Otherwise a site's folder no longer goes on. Declare a new key with `added_key`.
    charge_point = Path(__file__).parents[1] / "units/inputs/charge-point"
    for case, fingerprint in (("ring6", "6d0670cbbe4a38b2"), (charge_point, "5295a8901402b8ba")):
        assert {part.fingerprint for part in slices_of(load_case(case)).values()} == {fingerprint}


def test_an_added_key_tells_entries_apart_once_it_is_set():
    @dataclass
    class Meter(Entry):
        id: str = "m"
        ratio: float = added_key(1.0)

    assert repr(Meter()).endswith("Meter(id='m')")
    assert repr(Meter(ratio=2.0)).endswith("Meter(id='m', ratio=2.0)")
