"""A street's three sites as real processes, with SunSpec devices on a separate, true power flow.

python benchmarks/street_on_ros.py [cars reactive impedance unmetered noon evening recovery]

Every figure comes from the emulator's power flow, and none from what the sites record.
"""

import contextlib
import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from measure import heading, row

from dal_dispatch import load_case
from dal_dispatch.case.model import Case
from dal_dispatch.case.shipped import shipped_path
from dal_dispatch.deployment.discovery import claim_domain
from dal_dispatch.devices import Emulator, load_devices, loopback_devices, write_devices
from dal_dispatch.devices.emulation.events import Event
from dal_dispatch.devices.emulation.log import Extremes
from dal_dispatch.settings import RosSettings

STEP_S = 10.0
SAMPLE_S = 0.1
MOST_LOADING, VOLTAGE_MARGIN_PU = 1.02, 0.003
CARS_LEAVE = tuple((f"ev_{house}", "leaves") for house in "abc")
NO_REACTIVE_POWER = tuple((f"pv_{house}", "ignores-kvar") for house in "abc")


def weaker(case: Case) -> Case:
    lines = tuple(replace(x, r_ohm=1.3 * x.r_ohm, x_ohm=1.3 * x.x_ohm) for x in case.lines)
    return replace(case, lines=lines, grid=(replace(case.grid[0], voltage_pu=1.02),))


def with_unmetered_load(case: Case) -> Case:
    buses = tuple(replace(bus, load_kw=6) if bus.id == "lv" else bus for bus in case.buses)
    return replace(case, buses=buses)


def outcomes(steps: Path) -> list[str]:
    lines = steps.read_text().splitlines() if steps.exists() else []
    return [step["outcome"] for step in csv.DictReader(lines)]


@dataclass(frozen=True)
class Trial:
    """What happens to a street. A wrong model is wrong from the start."""

    title: str
    case: str = "street_noon"
    events: tuple[tuple[str, str], ...] = ()
    truth: Callable[[Case], Case] | None = None
    killed: str = ""


TRIALS = {
    "cars": Trial("The cars leave", events=CARS_LEAVE),
    "reactive": Trial("They leave, and no kvar follows", events=CARS_LEAVE + NO_REACTIVE_POWER),
    "impedance": Trial("30% more impedance, source at 1.02", truth=weaker),
    "unmetered": Trial("6 kW of unmetered load", "street_evening", truth=with_unmetered_load),
    "noon": Trial("The last site is killed at noon", killed="tail"),
    "evening": Trial("The same in the evening", "street_evening", killed="tail"),
}


class Street:
    """The running sites, and the emulator that they drive."""

    def __init__(self, trial: Trial, step_s: float, stack: contextlib.ExitStack) -> None:
        self._trial, self._step_s, self.case = trial, step_s, load_case(trial.case)
        self._folder = folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        devices = load_devices(shipped_path("config/devices/street.yaml"))
        free = [device.port for device in loopback_devices(self.case)]
        ports = dict(zip(sorted({device.port for device in devices}), free, strict=True))
        devices = tuple(replace(device, port=ports[device.port]) for device in devices)
        write_devices(devices, folder / "map.yaml")

        domain, claim = claim_domain(RosSettings())
        stack.enter_context(claim)
        speed = 60 * self.case.step_minutes / step_s
        flags = f"--field --devices map.yaml --speed {speed} --replan-s 2 --domain-id {domain}"
        if self._start(f"split {trial.case} {flags} --out bundles").wait():
            raise self._failure("split failed")
        truth = trial.truth(self.case) if trial.truth else self.case
        self._emulator = Emulator(truth, devices, speed, power_flow=True, from_now=True)
        stack.enter_context(self._emulator)
        self._sites = {}
        for name in self.case.subsystems:
            self._sites[name] = stack.enter_context(
                self._start(f"node bundles/{name} --out {name}")
            )
            stack.callback(self._sites[name].terminate)

    def wait_for_agreement(self) -> None:
        """Wait until every site has recorded a converged step."""
        records = [self._folder / name / "steps.csv" for name in self._sites]
        ends = time.monotonic() + 60 + 3 * self._step_s
        while not all("converged" in outcomes(path) for path in records):
            self._require_sites()
            if time.monotonic() > ends:
                raise self._failure("the sites did not agree")
            time.sleep(SAMPLE_S)

    def wait_for_share_of_step(self, share: float) -> None:
        time.sleep((share * self._step_s - time.time()) % self._step_s)

    def disturb(self) -> None:
        with self._emulator.lock:
            for device, kind in self._trial.events:
                Event(0.0, device, kind).apply(self._emulator.banks[device])
        if self._trial.killed:
            self._sites.pop(self._trial.killed).kill()

    def samples(self, seconds: float) -> Iterator[tuple[float, Extremes]]:
        """The true flow from now on, with the time since."""
        began = time.monotonic()
        while (elapsed_s := time.monotonic() - began) < seconds:
            self._require_sites()
            yield elapsed_s, Extremes.of(self._emulator.flow)
            time.sleep(SAMPLE_S)

    def keeps_limits(self, flow: Extremes) -> bool:
        return (
            flow.highest_loading <= MOST_LOADING
            and flow.highest_voltage_pu <= self.case.voltage_max_pu + VOLTAGE_MARGIN_PU
            and flow.lowest_voltage_pu >= self.case.voltage_min_pu - VOLTAGE_MARGIN_PU
        )

    def _start(self, arguments: str) -> subprocess.Popen:
        command = [sys.executable, "-m", "dal_dispatch", *arguments.split()]
        with (self._folder / "output.log").open("a") as log:
            return subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)

    def _require_sites(self) -> None:
        if any(site.poll() is not None for site in self._sites.values()):
            raise self._failure("a site has ended")

    def _failure(self, cause: str) -> RuntimeError:
        return RuntimeError(f"{cause}:\n{(self._folder / 'output.log').read_text()}")


def from_the_third_step(trial: Trial) -> list[str]:
    """The worst of the third and the fourth step after the event, and their mean exchange."""
    with contextlib.ExitStack() as stack:
        street = Street(trial, STEP_S, stack)
        street.wait_for_agreement()
        street.wait_for_share_of_step(0.5)
        street.disturb()
        flows = [flow for at_s, flow in street.samples(4.5 * STEP_S) if at_s >= 2.5 * STEP_S]
    import_kw = sum(flow.import_kw for flow in flows) / len(flows)
    lowest_pu = min(flow.lowest_voltage_pu for flow in flows)
    return [
        trial.title,
        f"{max(flow.highest_loading for flow in flows):.1%}",
        f"{lowest_pu:.4f} to {max(flow.highest_voltage_pu for flow in flows):.4f}",
        f"{abs(import_kw):.1f} kW {'in' if import_kw > 0 else 'out'}",
    ]


def recovery(step_s: float = 60.0) -> list[str]:
    """How long the limits are broken if the cars leave early in a long step."""
    with contextlib.ExitStack() as stack:
        street = Street(TRIALS["cars"], step_s, stack)
        street.wait_for_agreement()
        street.wait_for_share_of_step(0.2)
        street.disturb()
        samples = list(street.samples(0.7 * step_s))
    broken_s = [at_s for at_s, flow in samples if not street.keeps_limits(flow)]
    is_back = street.keeps_limits(samples[-1][1])
    return [
        f"{max(flow.highest_loading for _, flow in samples):.0%}",
        f"{max(broken_s, default=0):.1f}" if is_back else "not in this step",
        f"{-samples[-1][1].import_kw:.1f}",
    ]


if __name__ == "__main__":
    chosen = sys.argv[1:] or [*TRIALS, "recovery"]
    if trials := [TRIALS[name] for name in chosen if name != "recovery"]:
        heading("What happens", "Transformer", "Voltage, p.u.", "Exchange")
        for one in trials:
            row(from_the_third_step(one))
    if "recovery" in chosen:
        heading(
            "Peak loading after the cars leave", "Back within limits after, s", "Export then, kW"
        )
        row(recovery())
