"""Charts of a run over its steps. Each draws on the axes it is given, or leaves them empty."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import bus_owners
from dal_dispatch.results.plots.style import (
    ALARM,
    FAINT,
    INK,
    KINDS,
    PALETTE,
    colour,
    in_words,
    legend_above,
    plain,
)
from dal_dispatch.results.plots.timeline import Timeline
from dal_dispatch.results.run import Run
from dal_dispatch.units.unit import StateVariable

MOST_LINES = 8  # that get a colour and a name
MOST_LINKS = 14


def dispatch(axes: Axes, run: Run) -> None:
    """Supply stacked above zero, what units take below it, and the load over them."""
    timeline = Timeline(axes, run)
    others = {"shed": (ALARM, run.steps["shed_kw"])}
    if absent := run.summary["missing_sites"]:
        is_far = {bus: name in absent for bus, name in bus_owners(run.case).items()}
        inward = np.array([is_far[line.from_bus] - is_far[line.to_bus] for line in run.case.lines])
        from_afar_kw = np.nansum(run.flow_kw * inward, axis=1)
        others = {"other sites": (PALETTE[5], from_afar_kw)} | others
    stack_by_kind(timeline, run.power_kw, others)
    load_kw = np.where(run.steps["outcome"] == "missing", np.nan, run.steps["load_kw"])
    timeline.curve(load_kw, color=INK, label="load")
    timeline.finish("kW")


def stack_by_kind(
    timeline: Timeline, powers: Array, others: Mapping[str, tuple[str, Array]]
) -> None:
    """A layer for each kind of unit, and then the others. Steps with unknown power are hatched."""
    kinds = np.array([unit.kind for unit in timeline.run.case.units])
    layers = [(in_words(kind), shade, powers[:, kinds == kind]) for kind, shade in KINDS.items()]
    layers += [(name, shade, values[:, None]) for name, (shade, values) in others.items()]
    above = below = np.zeros(len(powers))
    for name, shade, values in layers:
        if np.abs(known := np.nan_to_num(values)).max(initial=0) > 1e-3:
            top, bottom = above + known.clip(min=0).sum(1), below + known.clip(max=0).sum(1)
            timeline.area(above, top, color=shade, alpha=0.85, label=name)
            timeline.area(below, bottom, color=shade, alpha=0.85)
            above, below = top, bottom
    timeline.mark_unknown(np.isnan(powers).any(axis=1), "partly unknown")


def state_of_charge(axes: Axes, run: Run) -> None:
    has_limits = np.array([unit.soc_limits is not None for unit in run.case.units], dtype=bool)
    has_soc = has_limits | np.any(~np.isnan(run.soc), axis=0)
    units = list(itertools.compress(run.case.units, has_soc))
    if np.isnan(after := run.soc[:, has_soc]).all():
        return
    timeline = Timeline(axes, run)
    before = _at_starts(run, after, [getattr(unit, "soc_initial", np.nan) for unit in units])
    if len(units) <= MOST_LINES:
        for k, unit in enumerate(units):
            timeline.curve(before[:, k], after[:, k], color=colour(k), label=plain(unit.id))
    else:
        each = timeline.curve(before, after, color=KINDS[units[0].kind], lw=0.9, alpha=0.6)
        each[0].set_label(f"each of {len(units)} units")
        sizes = [getattr(unit, "capacity_kwh", 1.0) for unit in units]
        means = (np.average(soc, axis=1, weights=sizes) for soc in (before, after))
        timeline.curve(*means, color=INK, lw=1.8, label="all together")
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    timeline.mark_unknown(np.isnan(after).all(axis=1), "unknown")
    timeline.finish("state of charge", columns=4)


def unit_states(axes: Axes, run: Run, name: str) -> None:
    """Draw the state variable of this name for every unit that has it, with the unit's band."""
    columns = [column for column, (_, variable) in enumerate(run.states) if variable == name]
    if np.isnan(after := run.state_values[:, columns]).all():
        return
    units = [run.case.units[run.states[column][0]] for column in columns]
    variables = [unit.state_variables.get(name, StateVariable(np.nan)) for unit in units]
    timeline = Timeline(axes, run)
    before = _at_starts(run, after, [variable.initial for variable in variables])
    if len(units) <= MOST_LINES:
        for k, (unit, variable) in enumerate(zip(units, variables, strict=True)):
            timeline.curve(before[:, k], after[:, k], color=colour(k), label=plain(unit.id))
            for limit in variable.band or ():
                axes.axhline(limit, color=colour(k), ls=":", lw=1.0)
    else:
        each = timeline.curve(before, after, color=KINDS[units[0].kind], lw=0.9, alpha=0.6)
        each[0].set_label(f"each of {len(units)} units")
    timeline.mark_unknown(np.isnan(after).all(axis=1), "unknown")
    timeline.finish(plain(variables[0].label or name), columns=4)


def _at_starts(run: Run, after: Array, initial: Sequence[float]) -> Array:
    """Return the values at the start of each step, given those after it."""
    steps = run.steps["step"]
    follows_another = np.diff(steps, prepend=np.nan)[:, None] == 1
    before = np.where(follows_another, np.roll(after, 1, 0), np.nan)
    if steps[0] == 0:
        before[0] = initial
    return before


def boundary_flows(axes: Axes, run: Run) -> None:
    _boundary(axes, run, run.flow_kw, "kW")


def bills(axes: Axes, run: Run) -> None:
    """Each subsystem's bill in each step: the largest in colour, and the others in grey."""
    names = list(run.case.subsystems)
    known = np.flatnonzero(np.isfinite(run.bills).any(axis=0))
    if len(names) < 2 or not len(known):
        return
    timeline = Timeline(axes, run)
    timeline.include_zero()
    ranked = sorted(known, key=lambda k: -np.nansum(np.abs(run.bills[:, k])))
    for number, k in enumerate(sorted(ranked[:MOST_LINES])):
        timeline.curve(run.bills[:, k], color=colour(number), label=plain(names[k]))
    if rest := ranked[MOST_LINES:]:
        timeline.curve(run.bills[:, rest], color=FAINT, lw=0.8, zorder=1)
    timeline.finish("cost", columns=4)


def boundary_prices(axes: Axes, run: Run) -> None:
    prices = np.abs(run.price_per_kwh[np.isfinite(run.price_per_kwh)])
    usual = np.median(prices) if prices.size else 0.0
    if usual > 0 and prices.max() > 20 * usual:
        # Scarcity multiplies a price a hundredfold, which would flatten all the others.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(usual)), linscale=0.3)
        axes.yaxis.set_major_formatter("{x:g}")
    _boundary(axes, run, run.price_per_kwh, "price per kWh")


def _boundary(axes: Axes, run: Run, values: Array, unit: str) -> None:
    """The boundary lines that carried most in colour, and the others in grey."""
    owner = bus_owners(run.case)
    sides = [(owner[line.from_bus], owner[line.to_bus]) for line in run.case.lines]
    crossing = [k for k, (one, other) in enumerate(sides) if one != other]
    if np.isnan(values[:, crossing]).all():
        return
    timeline = Timeline(axes, run)
    timeline.include_zero()
    crossing.sort(key=lambda k: -np.nansum(np.abs(run.flow_kw[:, k])))
    for number, k in enumerate(sorted(crossing[:MOST_LINES])):
        line = run.case.lines[k]
        ends = sides[k] if sides.count(sides[k]) == 1 else (line.from_bus, line.to_bus)
        label = " → ".join(plain(end, 8) for end in ends)
        timeline.curve(values[:, k], color=colour(number), label=label)
    if rest := crossing[MOST_LINES:]:
        others = timeline.curve(values[:, rest], color=FAINT, lw=0.6, zorder=1.5)
        others[0].set_label(f"{len(rest)} more")
    timeline.finish(unit, columns=4)


def rounds(axes: Axes, run: Run) -> None:
    counts = run.steps["iterations"]
    missed = run.steps["outcome"] != "converged"
    timeline = Timeline(axes, run)
    timeline.area(np.zeros_like(counts), counts, color=PALETTE[0], alpha=0.75, label="rounds")
    axes.axhline(counts.mean(), color=INK, lw=1, ls="--", label=f"mean {counts.mean():,.1f}")
    if missed.any():
        middles = timeline.at(run.steps["step"][missed] + 0.5)
        axes.plot(middles, counts[missed], "v", color=ALARM, ms=5, label="not converged")
    axes.set_ylim(0, 1.08 * max(counts.max(), 1))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    timeline.finish("rounds")


def convergence(axes: Axes, run: Run, step: int | None = None) -> None:
    """One step's disagreement, round by round: by default that of the slowest."""
    if step is None:
        step = int(run.steps["step"][run.steps["iterations"].argmax()])
    _, round_, gap_kw = run.convergence[run.convergence[:, 0] == step].T
    if len(round_) and run.summary["algorithm"] != "central":
        tolerance = run.summary["tolerance"]
        gap_kw = np.maximum(gap_kw, tolerance * 1e-6)  # an exact zero has no logarithm
        label = f"step {step}, at {run.clock.name(step)}"
        axes.semilogy(round_, gap_kw, marker="o" if len(round_) < 60 else "", ms=3, label=label)
        axes.axhline(tolerance, color=INK, lw=1, ls="--", label=f"tolerance {tolerance:.3g} kW")
        axes.set(xlabel="round", ylabel="largest disagreement, kW", xlim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        legend_above(axes)


def link_health(axes: Axes, run: Run) -> None:
    """The share of messages lost on the worst links, both ways together."""
    # A receiver stops counting once it has finished, so two messages a step may go uncounted.
    lost = (run.sent - run.received - 2).clip(min=0)
    if np.isnan(lost).all():  # as for one site, which knows one end of each link
        return
    sent = run.received + lost
    ways: dict[tuple[str, ...], list[int]] = {}
    for k, link in enumerate(run.links):
        ways.setdefault(tuple(sorted(link)), []).append(k)
    with np.errstate(invalid="ignore"):
        shares = {
            link: np.nansum(lost[:, both], 1) / np.nansum(sent[:, both], 1)
            for link, both in ways.items()
        }
    worst = sorted(sorted(shares, key=lambda link: -np.nansum(shares[link]))[:MOST_LINKS])
    shades = LinearSegmentedColormap.from_list("loss", ["#e3f3ec", "#f6c667", ALARM])
    timeline = Timeline(axes, run)
    image = timeline.cells(
        np.array([shares[link] for link in worst]).T,
        cmap=shades.with_extremes(bad=FAINT),
        vmin=0,
        vmax=1,
    )
    for between in np.arange(len(worst) - 1) + 0.5:
        axes.axhline(between, color="white", lw=2)
    axes.set_ylim(len(worst) - 0.5, -0.5)
    axes.set_yticks(range(len(worst)), [" ↔ ".join(plain(n, 8) for n in link) for link in worst])
    axes.grid(False)
    axes.figure.colorbar(
        image, ax=axes, format=PercentFormatter(1), label="messages lost", pad=0.02
    )
    timeline.finish("")


def overlay(axes: Axes, runs: Mapping[str, Run], column: str, unit: str) -> None:
    """A column of steps.csv for several runs. Earlier ones are thicker, so none hides another."""
    longest = Timeline(axes, max(runs.values(), key=lambda run: len(run.power_kw)))
    for k, (name, run) in enumerate(runs.items()):
        width = np.interp(k, [0, len(runs) - 1], [2.6, 1.0])
        timeline = Timeline(axes, run, beside=longest)
        timeline.curve(run.steps[column], color=colour(k), lw=width, label=plain(name))
    longest.finish(unit, columns=3, is_shared=True)
