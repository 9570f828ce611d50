"""What a record says of its sensors: the limits that they show broken, and the model's errors."""

import re
from typing import NamedTuple

from dal_dispatch.state import SensorValue

# A model that is this far from a sensor is off by more than the sensor's own error explains.
VOLTAGE_APART_PU = 0.005
POWER_APART = 0.05  # of the larger of the two values
_LEAST_POWER_APART_KW = 0.5
_VIOLATION = re.compile(r"(measured .*) (at (-?[\d.]+)(?:%| p\.u\.)?)(?: \(in step \d+\))?")


class MeasuredViolation(NamedTuple):
    fault: str
    amount: str  # such as "at 1.083 p.u."
    size: float  # to compare amounts of the same fault


def measured_violation(text: str) -> MeasuredViolation | None:
    """The parts of a fault in faults.csv, if it tells of a limit that a sensor showed broken."""
    if not (match := _VIOLATION.fullmatch(text)):
        return None
    try:
        number = float(match[3])
    except ValueError:
        return None
    is_voltage = text.startswith("measured voltage")
    return MeasuredViolation(match[1], match[2], abs(number - 1 if is_voltage else number))


def model_error(value: SensorValue) -> float:
    """The measured value less the modelled one, or 0 if they agree or the model gave none."""
    if value.modelled is None:
        return 0.0
    error = value.measured - value.modelled
    allowed = VOLTAGE_APART_PU
    if value.quantity != "voltage_pu":
        larger = max(abs(value.measured), abs(value.modelled))
        allowed = max(POWER_APART * larger, _LEAST_POWER_APART_KW)
    return error if abs(error) > allowed else 0.0
