"""What the power of a slow solar inverter tells about the sun."""

import pytest

from dal_dispatch.arrays import clamp
from dal_dispatch.devices.settling import SolarOffer


def offers(limits_kw, sun_kw, late_s, ramp_kw):
    """The offer after each second, for an inverter that follows its limits late and slowly."""
    offer, power_kw, found = SolarOffer(settle_s=5), limits_kw[0], []
    for now, limit_kw in enumerate(limits_kw):
        aim_kw = limits_kw[max(now - late_s, 0)] or sun_kw[now]
        power_kw = min(power_kw + clamp(aim_kw - power_kw, -ramp_kw, ramp_kw), sun_kw[now])
        found.append(offer.observe(power_kw, limit_kw, 0.5, now))
    return found


@pytest.mark.parametrize(("late_s", "ramp_kw"), [(0, 25), (4, 25), (0, 1), (3, 2)])
def test_an_inverter_that_is_late_or_ramps_is_not_taken_for_one_without_sun(late_s, ramp_kw):
    found = offers([12] * 3 + [3] * 3 + [None] * 30, [20] * 36, late_s, ramp_kw)
    assert set(found) == {None, 20}
    assert found[-1] == 20


def test_a_cloud_shows_at_once_and_so_does_the_sun_while_no_limit_holds():
    assert offers([12] * 5, [20, 20, 7, 9, 20], 0, 25) == [None, None, 7, 9, None]
