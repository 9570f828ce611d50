"""The live page, from what the nodes have said. test/ros/test_live_page.py has it in a browser."""

import http.client
import re
import socket
from urllib.parse import urlsplit

import pytest

from dal_dispatch.cli.main import main
from dal_dispatch.messages import PlantStatus, Status
from dal_dispatch.results.live import history
from dal_dispatch.results.live.curves import chart
from dal_dispatch.results.live.picture import Picture
from dal_dispatch.results.live.server import LivePage, serving
from dal_dispatch.results.live.view import View
from dal_dispatch.state import SensorValue, UnitValue


def status(name="a", kw=5.0, pu=1.0, **more):
    sensor = SensorValue(quantity="voltage_pu", place=name, measured=pu, least=0.95, most=1.05)
    unit = UnitValue(id=f"unit {name}", kind="storage", subsystem=name, power_kw=kw, soc=0.5)
    known = {"case": name, "run": 1, "step": 3, "steps": 0, "phase": "delivering", "receipt": ""}
    return PlantStatus(**known | {"order": "resume", "sensors": [sensor], "units": [unit]} | more)


def field(**sites):
    """A picture of sites, each given as the time when it was heard and its status."""
    picture = Picture(sites=sites)
    for name, (heard_at, _) in sites.items():
        links = dict.fromkeys(sites.keys() - {name}, 0.0)
        picture.controllers[name] = heard_at, Status(subsystem=name, state="idle", link_loss=links)
    return picture


@pytest.mark.parametrize(
    ("b", "tone", "headline"),
    [
        ((9, status("b", pu=1.051)), "good", "Every site is running, and no sensor shows a"),
        ((9, status("b", pu=1.08, violations=["high"])), "bad", "A limit is broken at b."),
        ((0, status("b", pu=1.08, violations=["high"])), "bad", "No word from b."),
        ((9, status("b", order="safe")), "warn", "A stop order stands at b."),
        (None, "bad", "No word from b."),
    ],
)
def test_the_headline_says_the_worst_that_is_known_now(b, tone, headline):
    picture = field(a=(9, status()), b=b) if b else field(a=(9, status()))
    said = View(picture, 10, ["a", "b"]).headline
    assert (said.tone, said.text[: len(headline)]) == (tone, headline)


def test_nothing_of_a_silent_site_looks_current():
    view = View(field(a=(99, status()), b=(40, status("b", pu=1.04))), 100)
    a, b = view.subsystems
    assert (b.state, b.units_age) == (("silent for 60 s", "bad"), "60 s")
    assert a.links == [("b silent", "bad")]
    assert [(gauge.tone, gauge.age) for gauge in view.voltages] == [("good", ""), ("stale", "60 s")]
    assert ("Voltage, p.u.", "1.000", "at 1 of 2 sensors", "plain") in view.tiles


@pytest.mark.parametrize(
    ("last", "tone"), [({}, "bad"), ({"phase": "done"}, "stale"), ({"is_shut_down": True}, "stale")]
)
def test_a_run_that_ended_is_no_alarm_but_a_plant_that_died_is(last, tone):
    controllers = {"a": (9, Status(subsystem="a", state="idle"))}
    view = View(Picture((0, status(**last)), controllers), 10)
    assert (view.headline.tone, view.subsystems[0].units_age) == (tone, "10 s")


def test_a_site_that_was_shut_down_says_so_and_stays_an_alarm():
    view = View(field(a=(0, status(is_shut_down=True))), 10)
    assert view.headline.tone == "bad"
    assert view.subsystems[0].state == ("shut down 10 s ago", "bad")


def test_a_sites_step_is_shown_by_its_time():
    page = LivePage()
    page.show(field(a=(9, status(step=89907001, time="2026-06-21T14:15:00+02:00"))))
    text = re.sub("<[^>]*>", " ", page.render("now.html", 10))
    assert (text.count("14:15"), "UTC+02:00" in text) == (2, True)
    assert "89907001" not in text


@pytest.mark.parametrize(
    ("pu", "detail", "tone"),
    [
        (1.05, "within the band", "good"),
        (1.051, "at the band's edge", "good"),
        (1.08, "outside the band", "warn"),
    ],
)
def test_a_voltage_outside_the_band_is_never_said_to_be_within_it(pu, detail, tone):
    view = View(field(a=(9, status(pu=pu))), 10)
    assert ("Voltage, p.u.", f"{pu:.3f}", detail, tone) in view.tiles


def test_the_step_at_the_top_is_not_that_of_a_paused_or_silent_site():
    paused = 9.5, status("b", step=2, order="pause")
    view = View(field(a=(9, status(step=3)), b=paused, c=(0, status("c", step=7))), 10)
    assert ("Step", "3", "delivering", "plain") in view.tiles


def test_a_warning_bears_the_sites_name_and_not_that_of_its_node():
    controllers = {"/dal/n1_st_0b1e/status": (9, Status(subsystem="1. st", state="idle"))}
    picture = Picture(None, controllers, warnings={"site_n1_st_0b1e": (9, "late")})
    assert [notice.source for notice in View(picture, 10).notices] == ["1. st"]


@pytest.mark.parametrize(
    ("last", "run", "is_kept"),
    [({"phase": "done"}, 1, True), ({"phase": "done"}, 2, False), ({}, 2, True)],
)
def test_the_nodes_of_a_run_that_has_ended_are_not_missed_in_the_next(last, run, is_kept):
    picture = Picture((0, status(**last)), {"old": (0, Status(subsystem="old", state="idle"))})
    picture.add_plant(9, status(run=run))
    assert ("old" in [subsystem.name for subsystem in View(picture, 10).subsystems]) == is_kept


def test_a_line_shows_once_and_what_was_taken_down_is_listed():
    line = {"place": "0 (a to b)", "measured": 9.0}
    sensors = [
        SensorValue(quantity="line_kw", **line),
        SensorValue(quantity="line_kva", most=10, **line),
    ]
    down = {"units_down": ["unit a"], "links_down": [["a", "b"]]}
    view = View(field(a=(9, status(sensors=sensors, **down))), 10)
    assert [gauge.sensor for gauge in view.loadings] == sensors[1:]
    assert [notice.text for notice in view.notices] == ["units down: unit a", "links down: a:b"]


def test_a_warning_about_three_phases_is_shown_once():
    picture = field(a=(9, status()))
    picture.warnings["site_a"] = 9, "high: a phase a; high: a phase b; the owner has ordered pause"
    assert View(picture, 10).notices == [("Warning", "a", "high: a", "warn", "")]


def test_an_absurd_reading_does_not_take_the_page_down():
    page = LivePage()
    page.show(field(a=(9, status(kw=1e300, pu=-1e300))))
    assert "unit a" in page.render("now.html", 10)


def test_curves_keep_the_peaks_and_gaps_of_the_last_hour_alone():
    past = history.History()
    for second in [*range(3000), *range(3100, 5000)]:
        past.add(Picture((second, status(kw={500: 900.0, 2001: 40.0}.get(second, 5.0)))))
    power = chart(past, "power_kw", 5000)
    (curve,) = power.curves
    points = [tuple(map(int, point)) for point in re.findall(r"(\d+),(\d+)", curve.path)]
    assert power.ticks[-1] == (0, "40")
    assert min(points, key=lambda point: point[1]) == (pytest.approx(167, abs=5), 0)
    assert curve.path.count("M") == 2
    assert len(points) < 500
    assert chart(past, "power_kw", 9000) is None


def test_names_that_come_and_go_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(history, "MOST_SERIES", 20)
    past = history.History()
    for second in range(100):
        past.add(Picture((second, status(str(second)))))
    assert len(past.series) == 20
    assert ("power_kw", "unit 99") in past.series


def test_it_is_served_for_reading_on_loopback_to_its_own_names_alone(capsys):
    page, name = LivePage(), "<img src=x>"
    picture = field(**{name: (0, status(name, violations=[name]))})
    picture.warnings[name] = 0, name
    page.show(picture)
    assert "<img" not in page.render("page.html", 1)
    with serving(page, 0) as address:
        port = urlsplit(address).port

        def ask(host, method="GET", path="/now"):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
            connection.request(method, path, headers={"Host": host})
            with connection.getresponse() as answer:
                return answer.status, b"&lt;img src=x&gt;" in answer.read()

        assert ask(f"127.0.0.1:{port}") == ask("localhost:9") == (200, True)
        for host in ("example.org", f"localhost.example.org:{port}", ""):
            assert ask(host) == (403, False)
        assert ask("localhost", "POST") == (501, False)
        assert ask("localhost", path="/server.py") == (404, False)
        with socket.socket() as other:  # this would fail if the page had taken every address
            other.bind(("127.0.0.2", port))
        assert main(["watch", "--domain-id", "99", "--web", str(port)]) == 2
        assert f"port {port} cannot be used" in capsys.readouterr().err
