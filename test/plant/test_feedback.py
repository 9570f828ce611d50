from collections import Counter

import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.feedback.compliance import Patience
from dal_dispatch.network.offsets import voltage_band
from dal_dispatch.plant.feedback import Feedback
from dal_dispatch.state import Sensor, State


def test_a_three_phase_sensor_corrects_a_balanced_model_by_its_worst_phases():
    case = load_case("street_noon")
    feedback = Feedback(case, slices_of(case), Counter(), Patience())
    phases = {"a": 1.05, "b": 1.06, "c": 1.03}
    measured = {Sensor("voltage_pu", "c", phase): pu for phase, pu in phases.items()}
    feedback.learn(measured, {Sensor("voltage_pu", "c"): 1.04})
    state = feedback.corrections["tail"].apply(State(profile_step=0))
    assert voltage_band(case, case.buses[-1], state) == pytest.approx((0.96, 1.03))
