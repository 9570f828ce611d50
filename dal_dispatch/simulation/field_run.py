"""The folder of a run of simulated sites: the true steps, each site's own record, and a trace."""

import contextlib
import csv
from collections.abc import Iterator, Mapping
from pathlib import Path

from dal_dispatch.case.model import Case
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.results.folder import cannot_write, cell
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.settings import RosSettings
from dal_dispatch.simulation.feeder import Moment
from dal_dispatch.simulation.field import FieldSimulator

TRACE = "feeder.csv"


def recorded_steps(
    case: Case, settings: RosSettings, folder: Path, site_folders: Mapping[str, Path]
) -> Iterator[StepRecord]:
    """Simulate the sites, and write what an ordinary run folder has no table for."""
    recorders: dict[str, Recorder] = {}
    simulator = FieldSimulator(case, settings, on_record=lambda n, step: recorders[n].add(step))
    own_settings = simulator.sites.settings
    with contextlib.ExitStack() as stack:
        for name, part in simulator.sites.parts.items():
            recorder = Recorder.open(site_folders[name], part, own_settings, overwrite=True)
            recorders[name] = stack.enter_context(recorder)
        try:
            file = stack.enter_context((folder / TRACE).open("w", encoding="utf-8", newline=""))
            trace = csv.writer(file)
            trace.writerow(Moment._fields)
            for record in simulator:
                moments, simulator.feeder.moments = simulator.feeder.moments, []
                trace.writerows(map(cell, moment) for moment in moments)
                yield record
        except OSError as error:
            raise cannot_write(folder, error) from None
        for recorder in recorders.values():
            recorder.summary.values["status"] = "finished"
