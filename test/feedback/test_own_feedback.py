"""Controllers beside a plant that is not ours, and that sends what its sensors show."""

from dataclasses import replace

from streets import weaker

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import as_one_subsystem, slices_of
from dal_dispatch.configure import fit
from dal_dispatch.control.controller import Controller
from dal_dispatch.messages import Measurement
from dal_dispatch.plant.equipment import Targets, power_flow
from dal_dispatch.plant.power_flow import AcNetwork
from dal_dispatch.ros.wire import codec
from dal_dispatch.ros.wire.plausibility import validate_measurement
from dal_dispatch.settings import Settings


def test_a_controller_corrects_its_limits_and_believes_delivery():
    case, settings = fit(as_one_subsystem(load_case("street_noon")), Settings(horizon=1))
    true, (part,) = weaker(case, 1.3, 0.02), slices_of(case).values()
    controller, network = Controller(part, settings, 1), AcNetwork(true)
    soc = {unit.id: unit.soc_initial for unit in case.storage}
    measurement, highest_pu = Measurement(run=1, step=0, profile_step=0, soc=soc), []
    for step in range(1, 6):
        measurement = codec.from_json(codec.to_json(measurement), Measurement)
        validate_measurement(measurement, part)
        controller.measure(measurement, 0.0)
        reply = controller.advance(0.0).reply
        powers = Targets({**reply.setpoint_kw, "ev_c": 0.0}, reply.setpoint_kvar)
        ac = power_flow(true, network, measurement, powers)
        highest_pu.append(ac.voltage_pu.max())
        voltage_pu = {bus.id: pu for bus, pu in zip(case.buses, ac.voltage_pu, strict=True)}
        power_kw = {unit: kw for unit, kw in powers.kw.items() if unit != "utility"}
        measurement = replace(measurement, step=step, voltage_pu=voltage_pu, power_kw=power_kw)
    assert highest_pu[0] > 1.1
    assert 1.045 < highest_pu[-1] < 1.053
    assert -1 < reply.setpoint_kw["ev_c"] < 0
    assert "the active power of ev_c does not follow its set point" in reply.faults
