"""Field mode: three sites and an operator on machines of their own, with keys and 30% loss."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from processes import outcomes_of, split, steps_of, wait_for
from support import chain, table

from dal_dispatch import simulate
from dal_dispatch.case.writer import write_case
from dal_dispatch.series.profiles import Profiles


def powers_kw(folder, step):
    rows = table(folder / "units.csv")
    return {row["unit"]: float(row["power_kw"]) for row in rows if row["step"] == step}


def test_sites_dispatch_through_a_kill_a_cut_and_an_owners_stop(machines, start, tmp_path):
    # With a level load and a battery that never runs low, every step has the same optimum.
    level = chain(
        profiles=Profiles(columns={"day": np.ones(24)}),
        storage=(replace(chain().storage[0], capacity_kwh=1e6),),
    )
    case = write_case(level, tmp_path / "case")
    simulate(case, steps=1, reference=False, out=tmp_path / "simulated")
    *hosts, desk = machines(4)
    hosts = dict(zip("abc", hosts, strict=True))
    peers = ",".join(host.address for host in hosts.values())
    flags = ["--speed", 2400, "--period-ms", 10, "--deadline-s", 1.2, "--silence-s", 0.4]
    bundles = split(case, tmp_path / "bundles", "--field", "--peers", peers, *flags)
    a, b, c = (tmp_path / name for name in hosts)

    def site(name):
        return start("node", bundles / name, "--out", name, prefix=hosts[name].prefix)

    def send(*arguments, host=desk):
        return start("send", *arguments, prefix=host.prefix)

    def next_step(outcome, *folders):
        """Waits for a step after those so far that ends so at all these sites."""
        known = {row["step"] for row in steps_of(folders[0])}
        ended = lambda f: {row["step"] for row in steps_of(f) if row["outcome"] == outcome}  # noqa: E731
        return min(wait_for(lambda: set.intersection(*map(ended, folders)) - known))

    sites = {"c": site("c")}
    alone = powers_kw(c, next_step("partitioned", c))
    assert alone["gen c"] + alone["battery"] == pytest.approx(100, abs=0.1)

    sites |= {name: site(name) for name in "ab"}
    view = start("watch", bundles / "operator", prefix=desk.prefix)
    step = next_step("converged", a, b, c)
    together = powers_kw(a, step) | powers_kw(b, step) | powers_kw(c, step)
    assert together == pytest.approx(powers_kw(tmp_path / "simulated", "0"), abs=0.2)

    # The keys of a, passed off as c's, move nothing there.
    forged = shutil.copytree(bundles / "operator", tmp_path / "forged")
    keys = json.loads((forged / "keys.json").read_text())
    (forged / "keys.json").write_text(json.dumps(keys | {"operator/c": keys["operator/a"]}))
    intruder = send("pause", forged, "--to", "c", "--wait-s", 100)
    wait_for(lambda: "site_c: forged or unsigned" in view.output)
    intruder.terminate()
    assert "no answer from c" in intruder.finish(code=1)

    send("safe", bundles / "c", host=hosts["c"]).finish()
    wait_for(lambda: "c          SAFE STATE" in view.output)
    sites["c"].kill()
    sites["c"].wait()
    before = steps_of(c)[:-1]  # the last may have been under way
    held = powers_kw(a, next_step("partitioned", a, b))
    assert held["gen a"] > 150  # it still supplies b

    sites["c"] = site("c")
    assert powers_kw(c, next_step("safe", c)) == {"gen c": 0, "battery": 0}
    assert steps_of(c)[: len(before)] == before
    answers = send("resume", bundles / "operator", "--wait-s", 100).finish(code=1)
    assert (answers.count("Taken by"), "owner's safe order still stands" in answers) == (2, True)
    send("resume", bundles / "c", host=hosts["c"]).finish()
    next_step("converged", a, b, c)

    hosts["b"].block(hosts["a"])
    next_step("partitioned", a, b, c)
    hosts["b"].unblock()
    next_step("converged", a, b, c)
    assert "safe" not in outcomes_of(a) + outcomes_of(b)
    assert hosts["b"].dropped() > 100
