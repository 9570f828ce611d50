"""The Python interface: load a case, simulate it, and get arrays. See docs/python.md."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.configure import fit, read_settings
from dal_dispatch.errors import InputError
from dal_dispatch.results.folder import claim_folder
from dal_dispatch.results.tables import COLUMNS, Row
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.run import run_simulation


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A simulated run. Every array has one row a step, and NaN where nothing is known."""

    summary: Mapping[str, Any]  # as summary.json
    steps: Mapping[str, NDArray[Any]]  # by column of steps.csv
    setpoint_kw: Mapping[str, Array]  # by unit
    power_kw: Mapping[str, Array]
    soc: Mapping[str, Array]  # by unit that has one, after each step
    flow_kw: Array  # one column for each of `case.lines`
    setpoint_kvar: Mapping[str, Array] = field(default_factory=dict)  # NaN unless under `ac`
    power_kvar: Mapping[str, Array] = field(default_factory=dict)
    unit_state: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)  # by unit and name


def simulate(
    case: Case | str | os.PathLike[str] = "pge69",
    *,
    settings: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Dispatch a case in this process, without ROS.

    `options` are the settings of docs/settings.md, and override those of the file `settings`.
    With `out`, a run folder is written too. Raises InputError on bad input.
    """
    case = case if isinstance(case, Case) else load_case(case)
    case, chosen = fit(case, read_settings(Settings, settings, options))
    if chosen.steps == 0:
        raise InputError("steps is 0, and a run without end returns no arrays. Give a number.")
    folder = None if out is None else claim_folder(Path(out), case, chosen, overwrite=overwrite)
    steps: list[Row] = []
    units: list[Array] = []
    flows: list[Array] = []
    states: dict[str, dict[str, list[float | None]]] = {}

    def keep(rows: Mapping[str, list[Row]]) -> None:
        steps.extend(rows["steps"])
        cells = [(*row[4:], None, None)[:5] for row in rows["units"]]  # kvar only under `ac`
        units.append(np.array(cells, dtype=float).reshape(-1, 5))
        flows.append(np.array([row[3] for row in rows["lines"]], dtype=float))
        for _, unit, name, value in rows["states"]:
            states.setdefault(unit, {}).setdefault(name, []).append(value)

    summary = run_simulation(case, chosen, folder, keep)
    ids = [unit.id for unit in case.units]
    setpoint_kw, power_kw, soc, setpoint_kvar, power_kvar = (
        dict(zip(ids, table, strict=True)) for table in np.array(units).T
    )
    return Result(
        summary=summary,
        steps={
            name: np.array([np.nan if value is None else value for value in column])
            for name, column in zip(COLUMNS["steps"].split(), zip(*steps, strict=True), strict=True)
        },
        setpoint_kw=setpoint_kw,
        power_kw=power_kw,
        soc={unit.id: soc[unit.id] for unit in case.soc_units},
        flow_kw=np.array(flows),
        setpoint_kvar=setpoint_kvar,
        power_kvar=power_kvar,
        unit_state={
            unit: {name: np.array(values, dtype=float) for name, values in own.items()}
            for unit, own in states.items()
        },
    )
