"""Draws docs/images/street.png: the true street before and after the cars leave.

python benchmarks/street_picture.py
"""

from pathlib import Path

from matplotlib.figure import Figure
from streets import Trial, failing, play

from dal_dispatch import load_case
from dal_dispatch.results.plots.style import ALARM, MUTED, PALETTE, house_style, save_png

STEP_S, LEAVE_S, SHOWN_S = 60.0, 20.0, (-6.0, 15.0)
RUNS = {"keeping to the plan": (0.0, MUTED), "answering the meters": (2.0, PALETTE[0])}
PANELS = (
    ("Transformer, % of its rating", lambda moment: 100 * moment.loading, 100.0),
    ("Highest voltage, p.u.", lambda moment: moment.highest_pu, 1.05),
    ("Export to the grid, kW", lambda moment: -moment.grid_kw, None),
)


def draw(path: Path) -> None:
    case = load_case("street_noon")
    trial = Trial(case, case, failing("idle", case.flexible_loads, step=0, after_s=LEAVE_S))
    speed = case.step_minutes * 60 / STEP_S
    with house_style():
        figure = Figure((10, 2.9))
        panels = figure.subplots(1, len(PANELS), sharex=True)
        for label, (replan_s, colour) in RUNS.items():
            moments = play(trial, in_field=True, steps=1, speed=speed, replan_s=replan_s).moments
            times_s = [moment.time_s - LEAVE_S for moment in moments] + [SHOWN_S[1]]
            for axes, (_, value, _) in zip(panels, PANELS, strict=True):
                values = [*map(value, moments), value(moments[-1])]
                axes.step(times_s, values, where="post", color=colour, label=label, zorder=3)
        for axes, (title, _, limit) in zip(panels, PANELS, strict=True):
            if limit:
                axes.axhline(limit, color=ALARM, linestyle="--", linewidth=1, label="limit")
            axes.set_title(title, weight="bold")
            axes.set(xlim=SHOWN_S, xlabel="seconds after the cars leave")
        panels[1].legend(loc="center right")
        save_png(figure, path)


if __name__ == "__main__":
    draw(Path(__file__).parents[1] / "docs" / "images" / "street.png")
