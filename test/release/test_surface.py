"""What programs written against a release rely on is still there. More may have been added."""

import importlib.util
import runpy
from pathlib import Path

import pytest
from release.surface import RELEASES, flags_of, parameters_of, plain, stored_json
from support import site

from dal_dispatch import simulate
from dal_dispatch.case.shipped import shipped_cases, shipped_path
from dal_dispatch.configure import typed_options
from dal_dispatch.deployment.names import topic
from dal_dispatch.documents.versions import RELEASE
from dal_dispatch.options import options
from dal_dispatch.settings import RosSettings

SURFACES = {release: stored_json(release, "surface.json") for release in RELEASES}
OF_A_RUN = {"out", "overwrite", "shutdown", "settings", "use_sim_time"}
LAUNCH_ARGUMENTS = {
    "pge69": OF_A_RUN,
    "dispatch": {"case", *OF_A_RUN},
    "hil": {"case", *OF_A_RUN},
    "controller": {"bundle", "bridge", "out", "overwrite", "shutdown"},
}
# Flags whose default now depends on the kind of file. test_stored.py checks it for the old kinds.
BY_FILE = {("import", "--network")}


def listed(part):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[part]]


@pytest.mark.parametrize(("release", "command"), listed("commands"))
def test_commands_keep_their_flags(release, command):
    released, now = SURFACES[release]["commands"][command], flags_of(command)
    assert released.keys() <= now.keys()
    for flag, (values, required, default) in now.items():
        old_values, was_required, old_default = released.get(flag, (values, False, default))
        assert was_required or not required, flag
        assert values == old_values or (old_values, values) == (None, "?"), flag
        assert was_required or default == old_default or (command, flag) in BY_FILE, flag


@pytest.mark.parametrize("release", RELEASES)
def test_settings_keep_their_defaults_and_choices(release):
    surface = SURFACES[release]
    now = {name: plain(option.default) for name, option in options(RosSettings).items()}
    assert {name: now.get(name, "gone") for name in surface["settings"]} == surface["settings"]
    for name, choices in surface["choices"].items():
        assert [typed_options(RosSettings, {name: each})[name] for each in choices] == choices


@pytest.mark.parametrize(("release", "name"), listed("python"))
def test_calls_from_python_keep_working(release, name):
    released, now = SURFACES[release]["python"][name], parameters_of(name)
    in_place = [each for each in released if each[1].startswith("POSITIONAL")]
    assert now[: len(in_place)] == in_place
    names = [each[0] for each in released]
    kept = {each[0]: each[2:] for each in now if each[0] in names}
    for parameter, _, *default in released:
        is_plain = default and not isinstance(default[0], str | dict)
        assert kept[parameter] == default if is_plain else len(kept[parameter]) >= len(default)
    assert all(each[2:] or each[1].startswith("VAR") for each in now if each[0] not in names)


def test_packets_name_the_release_of_the_package():
    version = ".".join(map(str, RELEASE))
    root = Path(__file__).parents[2]
    assert f'version="{version}"' in (root / "setup.py").read_text()
    assert f"<version>{version}</version>" in (root / "package.xml").read_text()


def test_subsystems_keep_their_names_in_topics():
    for name, part in SURFACES["1.0.0"]["topic_names"].items():
        assert topic(name, "status") == f"{part}/status"


def test_shipped_files_keep_their_places():
    surface = SURFACES["1.1.0"]  # it has all that 1.0.0 shipped
    assert set(surface["cases"]) <= set(shipped_cases())
    assert [file for file in surface["files"] if not shipped_path(file).is_file()] == []


def test_the_kind_of_unit_from_the_manual_is_still_dispatched():
    heater = runpy.run_path(RELEASES["1.1.0"] / "examples/heater.py")["Heater"]
    unit = heater(id="heater", bus="bus b", max_kw=30, cost_linear=0.2)
    # The manual adds a section to Case. Any section that is there does as well for a test.
    result = simulate(site([0.1, 0.3], generators=(unit,)), algorithm="central")
    assert result.power_kw["heater"] == pytest.approx([-30, 0], abs=0.01)


@pytest.mark.skipif(
    not importlib.util.find_spec("launch_ros"), reason="launch_ros is absent: pip cannot install it"
)
@pytest.mark.parametrize("name", LAUNCH_ARGUMENTS)
def test_launch_files_keep_their_arguments(name):
    description = runpy.run_path(shipped_path(f"launch/{name}.launch.py"))
    declared = description["generate_launch_description"]().get_launch_arguments()
    assert {*LAUNCH_ARGUMENTS[name], *SURFACES["1.1.0"]["settings"]} <= {
        each.name for each in declared
    }
