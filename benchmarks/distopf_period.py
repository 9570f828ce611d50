"""One period of the IEEE 123-node feeder, by distopf and by this project.

Both minimise the losses with the reactive power of the 30 inverters of distopf's `ieee123_30der`.
Ours reads the OpenDSS model that distopf ships. The error of a model is the largest difference
between its plan's voltages and those that its package's own power flow gives for the set points.
"""

import os
import time
from dataclasses import replace

import distopf
import numpy as np
from distopf.spatial_decomposition.enapp import solve_enapp
from measure import heading, row

from dal_dispatch import Case
from dal_dispatch.configure import fit
from dal_dispatch.importers.network import Notes
from dal_dispatch.importers.opendss.reader import read_opendss
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.units.generator import Generator

# By area: its first bus, and the area that feeds it.
AREAS = {"1": ("150", None), "2": ("152", "1"), "3": ("135", "1"), "4": ("160", "2")}


def processor_s() -> float:
    """With that of child processes, in which distopf solves its areas."""
    return time.process_time() + sum(os.times()[2:4])


def their_case():
    return distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der", ignore_schedule=True)


def theirs() -> None:
    case = their_case()
    began = processor_s()
    plan = case.run_opf("loss_min", control_variable="Q", wrapper="matrix")
    seconds = processor_s() - began
    flow = distopf.run_fbs_with_opf_setpoints(case, plan)
    planned, true = (x.voltages.set_index("id")[["a", "b", "c"]] for x in (plan, flow))
    error = f"{np.nanmax((planned - true).abs().to_numpy(dtype=float)):.0e}"
    row(["distopf, central", 1, f"{seconds:.2f}", error])

    info = {
        name: {
            "up_buses": [bus],
            "up_areas": [above] if above else [],
            "down_areas": [other for other, (_, parent) in AREAS.items() if parent == name],
        }
        for name, (bus, above) in AREAS.items()
    }
    began = processor_s()
    result = solve_enapp(
        their_case(), info, "loss_min", 1e-4, control_variable="Q", wrapper="matrix"
    )
    row(["distopf, ENApp", result.nit + 1, f"{processor_s() - began:.2f}", "not measured"])


def our_case() -> Case:
    master = distopf.CASES_DIR / "dss" / "ieee123_dss" / "IEEE123Master.dss"
    case, _ = read_opendss(master, len(AREAS), Notes())
    inverters = []
    for given in their_case().gen_data.itertuples():
        for phase in given.phases:
            kw, kva = 1000 * getattr(given, f"p_{phase}"), 1000 * getattr(given, f"s_{phase}_max")
            kvar = (kva**2 - kw**2) ** 0.5
            place = {"id": f"{given.name}{phase}", "bus": str(given.name), "phase": phase}
            inverters.append(
                Generator(**place, min_kw=kw, max_kw=kw, min_kvar=-kvar, max_kvar=kvar)
            )
    return replace(case, generators=tuple(inverters), horizon=1, steps=1)


def ours() -> None:
    case = our_case()
    for algorithm in ("central", "admm"):
        began = processor_s()
        simulator = Simulator(*fit(case, Settings(algorithm=algorithm)))
        (step,) = simulator
        seconds = processor_s() - began
        true = {
            bus.id: pu
            for bus, pu in zip(case.buses, step.delivery.ac.phase_voltage_pu, strict=True)
        }
        error = max(
            abs(pu - true[sensor.place]["abc".index(sensor.phase)])
            for controller in simulator.controllers.values()
            for sensor, pu in controller._step.result.plan.solution.sensors().items()
            if sensor.quantity == "voltage_pu"
        )
        rounds = max(report.rounds for report in step.reports.values())
        row([f"`{algorithm}`", rounds, f"{seconds:.2f}", f"{error:.0e}"])


if __name__ == "__main__":
    heading("Method", "Rounds", "Seconds", "Error of the model, p.u.")
    theirs()
    ours()
