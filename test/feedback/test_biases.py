"""How far one sensor can move a limit."""

import pytest

from dal_dispatch.feedback.biases import FlowBias, VoltageBias
from dal_dispatch.feedback.corrections import for_any_phase
from dal_dispatch.state import Sensor

BAND = (0.95, 1.05)


def taught(bias, *readings):
    for measured, modelled in readings:
        bias.learn(measured, modelled)
    return bias


def test_a_limit_is_tightened_at_once_and_relaxed_slowly():
    assert taught(VoltageBias(BAND), (1.08, 1.05)).value == pytest.approx((0.002, 0.03))
    bias = taught(VoltageBias(BAND), (1.08, 1.05), (1.04, 1.02))
    assert bias.value[1] == pytest.approx(0.024)
    lower = [(1.02 + k / 1000, 1.05 + k / 1000) for k in range(9)]
    assert taught(VoltageBias(BAND), *lower).value[1] == pytest.approx(-0.02)


def test_one_low_reading_cannot_ask_for_much_more_voltage():
    bias = taught(VoltageBias(BAND), (0.87, 0.97))
    assert BAND[0] - bias.value[0] == pytest.approx(0.97 + 0.015)
    assert "too far from the model" in bias.problem


def test_only_a_sensor_that_moves_can_ask_for_less_than_the_nominal_voltage():
    assert taught(VoltageBias(BAND), (1.09, 0.99), (1.09, 0.99)).value[1] == pytest.approx(0.05)
    assert taught(VoltageBias(BAND), (1.1, 1.03), (1.07, 1.0)).value[1] == pytest.approx(0.07)


@pytest.mark.parametrize(
    ("bias", "readings", "problem"),
    [
        (VoltageBias(BAND), [(1.09, 1.05), (1.09, 1.01)], "is stuck"),
        (VoltageBias(BAND), [(1.09, 1.05), (1.091, 1.01), (1.089, 1.05)], "is stuck"),
        (VoltageBias(BAND), [(0.0, 1.0)], "absurd"),
        (FlowBias(40), [(70, 40), (70, 20)], "is stuck"),
        (FlowBias(40), [(-39, 40)], "wrong way round"),
    ],
)
def test_a_sensor_that_cannot_be_right_is_named_and_fades(bias, readings, problem):
    taught(bias, *readings)
    assert not bias.is_believed
    assert problem in bias.problem
    for _ in range(20):
        bias.end_step()
    assert bias.value == pytest.approx((0, 0) if isinstance(bias, VoltageBias) else 0, abs=1e-4)


def test_a_sensor_that_drops_and_stays_hardly_relaxes_a_limit():
    assert taught(VoltageBias(BAND), (1.05, 1.05), (1.0, 1.05), (1.0, 1.052)).value[1] >= -0.002
    assert taught(FlowBias(40), (40, 40), (5, 40), (5, 40.4)).value == pytest.approx(-0.4)


def test_only_a_meter_that_tracks_the_model_can_take_more_than_half_of_a_limit():
    assert taught(FlowBias(40), (70, 40), (50, 20)).value == 30
    assert taught(FlowBias(40), (70, 40), (50, 20), (55, 20.1)).value == pytest.approx(30)
    assert taught(FlowBias(40), (70, 40), (70.1, 20), (69.9, 10)).value == pytest.approx(20)


def test_a_sensor_that_moves_again_is_believed_again():
    bias = taught(VoltageBias(BAND), (1.09, 1.05), (1.09, 1.01), (1.06, 1.05))
    assert (bias.is_believed, bias.problem, bias.value[1]) == (True, "", pytest.approx(0.01))


def test_a_sensor_is_compared_whether_or_not_it_and_the_model_know_phases():
    given = {("one", ""): 1.02, ("two", "a"): 1.0, ("two", "c"): 1.04}
    values = for_any_phase({Sensor("voltage_pu", *key): pu for key, pu in given.items()})
    assert values[Sensor("voltage_pu", "one", "b")] == values[Sensor("voltage_pu", "two")] == 1.02
    assert Sensor("voltage_pu", "two", "b") not in values
