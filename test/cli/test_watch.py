"""The terminal view, from what the nodes have said."""

from dal_dispatch.cli.watch import render
from dal_dispatch.messages import PlantStatus, Status
from dal_dispatch.results.live.picture import Picture
from dal_dispatch.state import SensorValue

OVERLOAD = "measured overload of line 0 (mv to lv)"
KNOWN = {"case": "street", "run": 1, "step": 3, "steps": 0, "phase": "delivering"}


def view(now):
    sensors = [
        SensorValue(quantity="line_kva", place="0 (mv to lv)", measured=48, most=40),
        *(
            SensorValue(quantity="voltage_pu", place=bus, measured=pu, least=0.95, most=1.05)
            for bus, pu in {"a": 1.0, "b": 1.04, "c": 0.97}.items()
        ),
    ]
    site = PlantStatus(
        **KNOWN, order="resume", receipt="", sensors=sensors, violations=[f"{OVERLOAD} at 120.0%"]
    )
    picture = Picture(
        plant=None,
        controllers={"head": (0.0, Status(subsystem="head", state="idle"))},
        sites={"head": (0.0, site)},
        warnings={"site_head": (0.0, f"{OVERLOAD} at 119.0%; {OVERLOAD}; silence: link to mid")},
    )
    return [" ".join(line.split()) for line in render(picture, now, ["head"])]


def test_a_broken_limit_comes_first_and_once_and_values_stand_beside_their_limits():
    lines = view(now=1.0)
    assert lines[1:3] == [f"ERROR head: {OVERLOAD} at 120.0%", "! site_head: silence: link to mid"]
    assert lines[-3:] == [
        "head bus b 1.040 p.u. 0.95 to 1.05",
        "head bus c 0.970 p.u. 0.95 to 1.05",
        "head line 0 (mv to lv) 48.0 kVA up to 40 120%",
    ]


def test_a_step_shows_its_time_and_a_shutdown_is_told_from_silence():
    last = PlantStatus(
        **KNOWN, order="resume", receipt="", time="2026-06-21T14:15:00+02:00", is_shut_down=True
    )
    controllers = {"head": (0.0, Status(subsystem="head", state="idle"))}
    assert render(Picture((0.0, last), controllers), 9.0)[0] == "street: step 3, shut down (14:15)"
    row = render(Picture(None, controllers, {"head": (0.0, last)}), 9.0)[-1]
    assert row.split() == ["head", "SHUT", "DOWN", "9", "s", "14:15", "0"]


def test_a_link_to_a_silent_neighbour_does_not_show_its_last_good_loss():
    controllers = {
        "a": (9.0, Status(subsystem="a", state="idle", link_loss={"b": 0.0, "c": 0.1})),
        "b": (0.0, Status(subsystem="b", state="idle")),
        "c": (9.0, Status(subsystem="c", state="idle")),
    }
    assert render(Picture(None, controllers), 10.0)[3].endswith("b silent, c 10%")


def test_what_a_silent_site_last_said_shows_its_age():
    said = [line for line in view(now=60.0) if "p.u." in line or "mv to lv" in line or "!" in line]
    assert len(said) == 5
    assert all("(60 s ago)" in line for line in said)
