"""The study in section V of the paper: its settings, and its numbers beside ours."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dal_dispatch.case.model import Case
from dal_dispatch.configure import fit, read_settings
from dal_dispatch.errors import InputError
from dal_dispatch.results.run import Run
from dal_dispatch.results.summary import cost_gap
from dal_dispatch.settings import Settings

CASE = "pge69"
PENALTY = 4e-5  # the paper's is 1, on a scale of costs that it does not give
_PAPER_ROUNDS = {"dal": 1294.9, "acdal": 730.6}


def study_settings(case: Case, given: Mapping[str, Any]) -> dict[str, Settings]:
    """The fitted settings of each algorithm. A given penalty is for the paper's two only."""
    shared = {"link_up": 0.9, **given, "penalty": None}
    theirs = shared | {"stop": "paper", "eta": 0.2, "penalty": given.get("penalty") or PENALTY}
    chosen = {
        name: fit(case, read_settings(Settings, None, {"algorithm": name, **options}))[1]
        for name, options in {"dal": theirs, "acdal": theirs, "admm": shared}.items()
    }
    if chosen["dal"].steps == 0:
        raise InputError("steps is 0, and a run without end has no result. Give a number.")
    return chosen


def comparison(runs: Mapping[str, Run]) -> str:
    """Our numbers and the paper's, as Markdown that also reads well in a terminal."""

    def ours(text: Callable[[Run], str]) -> list[str]:
        return [text(run) for run in runs.values()]

    def over_steps(column: str, reduce: Callable[[Any], Any], form: str) -> list[str]:
        return ours(lambda run: format(reduce(run.steps[column]), form))

    def saved(rounds: Mapping[str, float]) -> list[str]:
        fewer = {name: 1 - count / rounds["dal"] for name, count in rounds.items() if name != "dal"}
        return [f"{fewer[name]:.1%}" if name in fewer else "" for name in runs]

    def gap(run: Run) -> str:
        return "" if (share := cost_gap(run.summary)) is None else f"{share:+.4%}"

    rows = {
        "": [f"`{name}`" for name in runs],
        "Mean rounds a step, the paper": [str(_PAPER_ROUNDS.get(name, "")) for name in runs],
        "Mean rounds a step, here": over_steps("iterations", np.mean, ".1f"),
        "Fewer rounds than `dal`, the paper": saved(_PAPER_ROUNDS),
        "Fewer rounds than `dal`, here": saved(
            {name: run.summary["mean_iterations"] for name, run in runs.items()}
        ),
        "Median rounds": over_steps("iterations", np.median, ".0f"),
        "Most rounds": over_steps("iterations", np.max, ".0f"),
        "Steps that did not converge": ours(lambda run: str(run.summary["unconverged_steps"])),
        "Cost": ours(lambda run: f"{run.summary['total_cost']:.2f}"),
        "From the central optimum": ours(gap),
        "Mean coupled imbalance, kW": over_steps("coupled_imbalance_kw", np.mean, ".4f"),
        "Mean local imbalance, kW": over_steps("local_imbalance_kw", np.mean, ".4f"),
        "Mean transfer, kW": over_steps("transfer_kw", np.mean, ".1f"),
    }
    width = max(map(len, rows))
    lines = [
        f"| {label:<{width}} |" + "".join(f" {value:>9} |" for value in values)
        for label, values in rows.items()
    ]
    lines.insert(1, f"|{'-' * (width + 2)}|" + f"{'-' * 10}:|" * len(runs))
    summary = runs["acdal"].summary
    return "\n".join(
        [
            f"{CASE}, {summary['steps']} steps, seed {summary['seed']}."
            " A link works in 9 rounds of 10.\n",
            *lines,
            "\nThe paper's counts are for a whole day, and for costs that it does not publish:",
            "compare the saving, not the counts. `dal` and `acdal` stop by the paper's rule, at",
            f"penalty {summary['penalty']:g}. `acdal` caps its momentum at"
            f" {summary['momentum_cap']:g}; the paper's rule is a cap of 1.",
            "`admm` has its own defaults, and is not in the paper.\n",
        ]
    )
