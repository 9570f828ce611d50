"""The tutorial's commands for three terminals. test_docs.py runs those before them."""

import http.client
import re
import subprocess
from pathlib import Path

from processes import steps_of, wait_for

TEXT = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()


def test_the_live_page_shows_the_lossy_run_and_the_lost_battery(start, domain, tmp_path):
    blocks = re.findall(r"^```sh\n(.*?)^```", TEXT, re.S | re.M)
    only_files = "\n".join(["dal-dispatch() { :; }", *blocks])
    subprocess.run(["bash", "-e", "-c", only_files], cwd=tmp_path, check=True)
    run, watch, send = (line.split() for line in re.findall(r"^\$ dal-dispatch (.*)", TEXT, re.M))

    start(*run, "--domain-id", domain)
    wait_for(lambda: steps_of(tmp_path / "live"))
    watching = start(*watch, 0)  # any free port
    start(*send).finish()
    host = wait_for(lambda: re.search(r"http://(\S+)/", watching.output))[1]

    def shows(pattern):
        connection = http.client.HTTPConnection(host, timeout=30)
        connection.request("GET", "/now")
        with connection.getresponse() as answer:
            return re.search(pattern, answer.read().decode(), re.S)

    wait_for(lambda: shows(r"converged.*village [1-9]\d% lost.*battery.*offline.*bus farm.*p\.u\."))
