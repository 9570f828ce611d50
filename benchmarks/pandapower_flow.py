"""How far the power flow of an imported case is from pandapower's own, at the worst bus.

    python benchmarks/pandapower_flow.py [NET.json ...]

Without files it takes pandapower's example networks, and SimBench's if simbench is installed.
Each unit gets the power that it has in pandapower's solution.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandapower
from measure import heading, row
from pandapower import networks

from dal_dispatch import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.state import State

EXAMPLES = ("create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein", "case118")
EXAMPLES += ("ieee_european_lv_asymmetric",)
SIMBENCH = ("1-LV-rural1--2-sw", "1-MV-rural--0-sw", "1-MV-urban--1-sw", "1-HV-urban--0-sw")


def imported(path: Path):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        main(["import", str(path), "--subsystems", "1", "--network", "ac", "--out", folder])
        return load_case(folder)


def off_pu(net, case, step: int = 0) -> float:
    pandapower.runpp(net, calculate_voltage_angles=True, numba=False)
    if case.is_unbalanced:
        pandapower.runpp_3ph(net, numba=False)
    kva = {}
    for table, sign in (("gen", 1), ("sgen", 1), ("storage", -1)):
        for index, result in net[f"res_{table}"].iterrows():
            kva[f"{table}{index}"] = sign * 1000 * complex(result.p_mw, result.q_mvar)
    power = np.array([kva.get(unit.id, 0j) for unit in case.units])
    has_range = np.array([unit.min_kvar < unit.max_kvar for unit in case.units])
    ahead = case.ahead(State(profile_step=step))
    flow = AcNetwork(case).solve(
        case.loads_kw(ahead)[:, 0],
        power.real,
        load_kvar=case.loads_kvar(ahead)[:, 0],
        unit_kvar=power.imag * has_range,
    )
    if case.is_unbalanced:
        phases = net.res_bus_3ph.loc[[int(bus.id) for bus in case.buses]]
        return np.abs(
            phases[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].values - flow.phase_voltage_pu
        ).max()
    theirs = {str(index): pu for index, pu in net.res_bus.vm_pu.items()}
    ours = zip(case.buses, flow.voltage_pu, strict=True)
    return max(abs(pu - theirs[bus.id]) for bus, pu in ours if bus.id in theirs)


def compare(name: str, path: Path) -> None:
    """With profiles, at every fourth step of the first day."""
    net, case = pandapower.from_json(str(path)), imported(path)
    if not len(case.profiles):
        row([name, len(case.buses), f"{off_pu(net, case):.0e}"])
        return
    import simbench

    series, worst = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True), 0.0
    for step in range(0, case.steps, 4):
        for (table, column), values in series.items():
            if values.size:
                net[table][column] = values.iloc[step]
        worst = max(worst, off_pu(net, case, step))
    row([name, len(case.buses), f"{worst:.0e}"])


def examples():
    yield from ((name, getattr(networks, name)()) for name in EXAMPLES)
    with contextlib.suppress(ImportError):
        import simbench

        for code in SIMBENCH:
            net = simbench.get_simbench_net(code)
            net.profiles = {name: table.iloc[:96] for name, table in net.profiles.items()}
            yield code, net


if __name__ == "__main__":
    heading("Network", "Buses", "Voltage off, p.u.")
    for name in sys.argv[1:]:
        compare(name, Path(name))
    with tempfile.TemporaryDirectory() as scratch:
        for name, net in () if sys.argv[1:] else examples():
            pandapower.to_json(net, f"{scratch}/net.json")
            compare(name, Path(scratch, "net.json"))
