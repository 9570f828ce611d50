"""One period of the IEEE 123-node feeder, by distopf and by this project.

Both minimise the losses with the reactive power of the 30 inverters of distopf's `ieee123_30der`.
Ours uses the feeder of `ieee123_solar` at its peak load. A model's error is the largest difference
between its plan's voltages and those that its package's own power flow gives for the set points.
"""

import time
import warnings
from dataclasses import replace

import distopf
import numpy as np
from measure import heading, row

from dal_dispatch import Case, load_case
from dal_dispatch.configure import fit
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator
from dal_dispatch.units.generator import Generator

BAND_PU = 0.9, 1.1  # the two models have different taps, so no band is meant to bind
BEHIND_A_DELTA = "610"  # this bus has no ground, so its inverters must lie between phases


def their_case():
    case = distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der", ignore_schedule=True)
    case.bus_data["v_min"], case.bus_data["v_max"] = BAND_PU
    return case


def theirs() -> None:
    case = their_case()
    began = time.process_time()
    plan = case.run_opf("loss_min", control_variable="Q", wrapper="matrix")
    seconds = time.process_time() - began
    kvar = plan.reactive_power_generation.infer_objects()  # pandas 3 refuses them as objects
    flow = distopf.run_fbs_with_opf_setpoints(case, plan, q_gens=kvar)
    planned, true = (x.voltages.set_index("id")[["a", "b", "c"]] for x in (plan, flow))
    error = f"{np.nanmax((planned - true).abs().to_numpy(dtype=float)):.0e}"
    row(["distopf, central", 1, f"{seconds:.2f}", error])


def our_case() -> Case:
    case = load_case("ieee123_solar")
    loads = tuple(replace(load, profile=None, kvar_profile=None) for load in case.loads)
    case = replace(case, loads=loads, solar=(), storage=())
    inverters = []
    for given in their_case().gen_data.itertuples():
        for phase in given.phases:
            kw, kva = 1000 * getattr(given, f"p_{phase}"), 1000 * getattr(given, f"s_{phase}_max")
            kvar = (kva**2 - kw**2) ** 0.5
            place = {"id": f"{given.name}{phase}", "bus": str(given.name), "phase": phase}
            if place["bus"] == BEHIND_A_DELTA:
                place["phase"] = {"a": "ab", "b": "bc", "c": "ca"}[phase]
            inverters.append(
                Generator(**place, min_kw=kw, max_kw=kw, min_kvar=-kvar, max_kvar=kvar)
            )
    case = replace(case, voltage_min_pu=BAND_PU[0], voltage_max_pu=BAND_PU[1])
    return replace(case, generators=tuple(inverters), horizon=1, steps=1)


def ours() -> None:
    case = our_case()
    for algorithm in ("central", "admm"):
        began = time.process_time()
        simulator = Simulator(*fit(case, Settings(algorithm=algorithm)))
        (step,) = simulator
        seconds = time.process_time() - began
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
    warnings.simplefilter("ignore", FutureWarning)  # of pandas, in distopf
    heading("Method", "Rounds", "Seconds", "Error of the model, p.u.")
    ours()
    theirs()
