"""The live page in Chromium, served from the operator's bundle, while a real site is killed."""

import re

from browser import chromium, texts
from processes import split, wait_for
from support import chain

from dal_dispatch.case.writer import write_case

NAME = "<i>b"


def test_a_killed_site_shows_as_silent_and_so_does_watch_itself(start, domain, tmp_path):
    case = write_case(chain(("a", NAME)), tmp_path / "case")
    bundles = split(case, tmp_path / "b", "--field", "--speed", 1200, "--domain-id", domain)
    (other,) = bundles.glob("i_b_*")
    start("node", bundles / "a", "--out", "ra")
    doomed = start("node", other, "--out", "rb")
    watch = start("watch", bundles / "operator", "--web", 0)
    with chromium() as browser:
        address = wait_for(lambda: re.search(r"http://\S+", watch.output))[0]
        browser.get(address)

        def shows(selector, pattern):
            return any(re.search(pattern, text, re.S) for text in texts(browser, selector))

        wait_for(lambda: shows("article.good", rf"{NAME}.*converged.*battery.*\d%.*\d kW"))
        wait_for(lambda: shows("#power_kw path", f"gen {NAME}") and shows("#verdict b", "2 of 2"))
        assert not shows("article .old", "")

        doomed.kill()
        wait_for(lambda: shows(".headline.bad:not([hidden])", f"No word from {NAME}"))
        wait_for(lambda: shows("article.bad", rf"{NAME}silent for \d+ s.*are \d+ s old"))
        assert shows("article.bad table.old", "battery")
        assert shows("#power_kw .gone", "battery")
        assert "No word from" in browser.title
        wait_for(lambda: shows("article.good", f"{NAME} silent"))

        phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
        assert browser.get_log("browser") == []  # a blocked request or a script error would be here
        loaded = "return performance.getEntriesByType('resource').map(entry => entry.name)"
        assert {*browser.execute_script(loaded)} == {f"{address}now", f"{address}refresh.js"}

        watch.terminate()
        watch.finish()
        wait_for(lambda: shows("#lost:not([hidden])", "Nothing below is current"))
