"""Draws the README's pictures in docs/images. That of the report needs Chromium.

python benchmarks/pictures.py [phases]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from dal_dispatch import load_case, simulate
from dal_dispatch.case.admittance import series_ohm
from dal_dispatch.case.model import Case, Line
from dal_dispatch.case.writer import write_case
from dal_dispatch.importers.opendss.branches import sequence_values
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.results.plots import ac_charts
from dal_dispatch.results.plots.style import MUTED, colour, house_style, save_png
from dal_dispatch.results.plots.timeline import Timeline
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.report.page import render
from dal_dispatch.results.run import Run
from dal_dispatch.state import State

IMAGES = Path(__file__).parents[1] / "docs" / "images"
TITLES = {
    "transport": "network: transport, checked by a power flow",
    "ac": "network: ac",
}


def voltages(runs: dict[str, Run]) -> None:
    with house_style():
        figure = Figure((10, 3.3))
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (model, run) in zip(panels, runs.items(), strict=True):
            ac_charts.voltages(axes, run)
            axes.set_title(TITLES[model], pad=22, weight="bold")
            axes.set(xlabel="time of day", ylabel="")
        panels[0].set_ylabel("voltage in solar33, p.u.")
        save_png(figure, IMAGES / "solar33-voltages.png")


def balanced(case: Case) -> Case:
    """The case as a balanced tool holds it: positive sequence, and all power on three phases."""

    def line(x: Line) -> Line:
        count = len(x.windings[0].legs) if x.windings else len(x.conductors[0])
        if x.windings:  # the windings of this case have the voltages of their buses
            kv, ratio = kv_of[x.to_bus], x.windings[0].tap / x.windings[1].tap
            ohm = complex(x.r_percent, x.x_percent) * 10 * kv**2 / x.rating_kva
        else:
            ohm, ratio = sequence_values(series_ohm(x, count))[0] * 3 / count, 1.0
        ends = {"from_bus": x.from_bus, "to_bus": x.to_bus}
        return Line(**ends, r_ohm=ohm.real, x_ohm=ohm.imag, ratio=ratio)

    def evenly(entries, **more):
        return tuple(replace(x, phase=None, connection=None, **more) for x in entries)

    kv_of = {bus.id: case.bus_kv(bus) for bus in case.buses}
    return replace(
        case,
        lines=tuple(map(line, case.lines)),
        loads=evenly(case.loads, rated_kv=None),
        shunts=evenly(case.shunts),
        solar=evenly(case.solar),
        storage=evenly(case.storage),
        grid=evenly(case.grid, r0_ohm=None, x0_ohm=None),
    )


def on_true_phases(case: Case, run: Run) -> np.ndarray:
    """By step, bus and phase: the voltages that a run's set points give in the case's network."""
    network, steps = AcNetwork(case), []
    for step, (kw, kvar) in enumerate(zip(run.power_kw, run.power_kvar, strict=True)):
        state = State(profile_step=step)
        load_kw, load_kvar = case.loads_kw(case.ahead(state)), case.loads_kvar(case.ahead(state))
        flow = network.solve(
            load_kw[:, 0], kw, load_kvar=load_kvar[:, 0], unit_kvar=kvar, state=state
        )
        steps.append(flow.phase_voltage_pu)
    return np.array(steps)


def phases(scratch: Path) -> None:
    case = load_case("ieee123_solar")
    plans = {"planned as a balanced network": balanced(case), "planned on its phases": case}
    with house_style():
        figure = Figure((10, 3.3))
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (title, believed) in zip(panels, plans.items(), strict=True):
            folder = scratch / title
            simulate(write_case(believed, folder), reference=False, out=folder / "run")
            run = read_run(folder / "run")
            true_pu, timeline = on_true_phases(case, run), Timeline(axes, run)
            assert not np.nansum(run.shed_kw)
            for number, name in enumerate("abc"):
                own = true_pu[:, :, number]
                timeline.curve(np.nanmax(own, 1), color=colour(number), label=f"phase {name}")
                timeline.curve(np.nanmin(own, 1), color=colour(number))
            axes.axhline(case.voltage_min_pu, color=MUTED, lw=1, ls="--", label="band")
            axes.axhline(case.voltage_max_pu, color=MUTED, lw=1, ls="--")
            timeline.finish("")
            axes.set_title(title, pad=22, weight="bold")
            axes.set(xlabel="time of day")
            print(
                f"{title}: expects {np.nanmin(run.phase_voltage_pu):.3f} to"
                f" {np.nanmax(run.phase_voltage_pu):.3f} p.u., and gets {np.nanmin(true_pu):.3f} to"
                f" {np.nanmax(true_pu):.3f}"
            )
        panels[0].set_ylabel("highest and lowest voltage, p.u.")
        save_png(figure, IMAGES / "ieee123-phases.png")


def report(run: Run) -> None:
    page, shot = run.folder / "report.html", run.folder / "report.png"
    page.write_text(render([run]), encoding="utf-8")
    flags = "--headless --disable-gpu --disable-background-networking --hide-scrollbars"
    flags += " --window-size=1280,1600" + " --no-sandbox" * (os.geteuid() == 0)
    chromium = shutil.which("chromium") or "chromium-browser"
    subprocess.run(
        [chromium, *flags.split(), f"--screenshot={shot}", page.as_uri()],
        check=True,
        capture_output=True,
    )
    top = Image.open(shot).convert("RGB").crop((0, 0, 1280, 1196))  # to the voltages' lower edge
    top.save(IMAGES / "report.png", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        phases(Path(scratch))
        if sys.argv[1:] == ["phases"]:
            sys.exit()
        for model in TITLES:
            simulate(
                "solar33",
                network=model,
                power_flow=True,
                reference=model == "ac",
                out=Path(scratch, model),
            )
        runs = {model: read_run(Path(scratch, model)) for model in TITLES}
        voltages(runs)
        report(runs["ac"])
