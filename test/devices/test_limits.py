import math

import pytest

from dal_dispatch.devices import Register
from dal_dispatch.devices.limits import Limiter
from dal_dispatch.devices.model import Status


def test_a_noisy_soc_does_not_switch_a_battery_on_and_off(case):
    limiter = Limiter(case.storage[0])
    socs = (0.202, 0.199, 0.203, 0.198, 0.205, 0.22)
    assert [limiter.limit(50, Status(soc=soc))[0] for soc in socs] == [50, 0, 0, 0, 0, 50]


def test_a_rating_below_min_kw_wins(case):
    limiter = Limiter(case.generators[0])
    assert limiter.limit(0, Status()) == (40, "the case's limits")
    assert limiter.limit(0, Status(most_kw=25)) == (25, "the device's rating")


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ({"type": "int16", "scale": 0.1}, 12.3, [123]),
        ({"type": "int16", "scale": 10}, -19, [0xFFFF]),
        ({"type": "int16"}, 40000, [0x7FFF]),
        ({"type": "int16"}, -40000, [0x8001]),
        ({"type": "uint16"}, -5, [0]),
        ({"type": "int32", "scale": -0.001}, 100, [0xFFFE, 0x7960]),
        ({"type": "uint32", "word_order": "little"}, 0x12345678, [0x5678, 0x1234]),
        ({"type": "float32"}, -2.5, [0xC020, 0]),
    ],
)
def test_a_value_is_coded_without_growing_or_wrapping(keys, value, words):
    assert Register(address=0, **keys).encode(value) == words


def test_nan_passes_a_register_in_neither_direction():
    register = Register(address=0, type="float32")
    assert register.decode([0x7FC0, 0]) is None
    with pytest.raises(ValueError, match="nan cannot be written"):
        register.encode(math.nan)
