"""Reports as Chromium shows them."""

import json
from pathlib import Path

import pytest
from browser import chromium, texts
from selenium.webdriver.common.by import By

from dal_dispatch import simulate
from dal_dispatch.cli.main import main

FORMAT1 = Path(__file__).parent / "format1"


@pytest.fixture(scope="module")
def browser():
    with chromium() as chrome:
        yield chrome


def show(browser, tmp_path, *folders):
    page = tmp_path / "page.html"
    assert main(["report", *map(str, folders), "--out", str(page)]) == 0
    browser.get(page.as_uri())
    assert browser.get_log("browser") == []  # a blocked request or a bad path would be here
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")


def find(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def test_one_run_opens_with_its_verdict(browser, tmp_path):
    show(browser, tmp_path, FORMAT1)
    assert texts(browser, "#verdict b")[:5] == ["147.03", "13.5 kWh", "1", "2", "4.0"]
    verdict, figures = find(browser, "#verdict")[0].rect, [e.rect for e in find(browser, "svg")]
    assert verdict["y"] + verdict["height"] < min(figures[0]["y"], 400)
    assert all(figure["width"] > 500 and figure["height"] > 100 for figure in figures)
    assert texts(browser, "section:has(svg) h2") == [
        *("Network", "Dispatch", "Storage", "Voltages", "Voltage along the feeder"),
        *("Line loading", "Losses", "Boundary flows", "Boundary prices"),
        *("Rounds", "Convergence", "Link health"),
    ]

    (units,) = [table for table in find(browser, "details") if table.text == "Units"]
    units.find_element(By.TAG_NAME, "summary").click()
    assert "=diesel generator barn 25.0" in units.text


def test_runs_lie_side_by_side_and_names_stay_text(browser, tmp_path):
    title, bus, battery = "</title><script>alert(1)</script>", "<b>&amp;", r"_$\nope$ 電池"
    case = {
        "format": 1,
        "name": title,
        "step_minutes": 60,
        "horizon": 1,
        "steps": 2,
        "subsystems": {"</svg>": [bus], "$x$": ["{{ 7 }}"]},
        "buses": [{"id": bus, "load_kw": 5}, {"id": "{{ 7 }}", "load_kw": 5}],
        "lines": [{"from": bus, "to": "{{ 7 }}"}],
        "grid": [{"id": "<img src=x>", "bus": bus, "import_kw": 20, "cost_linear": 0.1}],
        "storage": [
            {"id": battery, "bus": bus, "soc_initial": 0.5}
            | dict.fromkeys(("capacity_kwh", "charge_kw", "discharge_kw"), 2)
        ],
    }
    (tmp_path / "case.yaml").write_text(json.dumps(case))
    simulate(tmp_path, out=tmp_path / "<i>", loss=0.1)
    show(browser, tmp_path, tmp_path / "<i>", FORMAT1)

    assert find(browser, "script, img, i, figure b") == []
    assert texts(browser, "h3")[:2] == ["<i>", "format1"]
    labels = {text.strip("\u200b") for text in texts(browser, "svg text")}
    assert {bus, battery, "</svg>", "{{ 7 }}", "</svg> → $x$"} <= labels
    assert {title, "<img src=x>", battery} <= set(texts(browser, "td"))
    assert "loss 0.1 0" in find(browser, "#verdict")[0].text
    left, right = (figure.rect for figure in find(browser, "figure[aria-label=Dispatch]"))
    assert left["y"] == right["y"]
    assert left["x"] + left["width"] <= right["x"]
