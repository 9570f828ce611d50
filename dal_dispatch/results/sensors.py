"""What a record says of its sensors: the limits that they show broken, and the model's errors."""

import re
from typing import NamedTuple

from dal_dispatch.state import SensorValue

# A model that is this far from a sensor is off by more than the sensor's own error explains.
VOLTAGE_APART_PU = 0.005
POWER_APART = 0.05  # of the larger of the two values
_LEAST_POWER_APART_KW = 0.5
_VIOLATION = re.compile(r"(measured .*) (at (-?\d+\.\d+)(?:%| p\.u\.)?)(?: \(in step \d+\))?")


class MeasuredViolation(NamedTuple):
    fault: str
    amount: str  # such as "at 1.083 p.u."
    number: float  # in that amount

    @property
    def size(self) -> float:
        """The number by which amounts of one fault are compared. The larger is the worse."""
        return abs(self.number - 1 if self.amount.endswith("p.u.") else self.number)


def measured_violation(text: str) -> MeasuredViolation | None:
    """Parse a fault of faults.csv. None unless it tells of a limit that a sensor showed broken."""
    match = _VIOLATION.fullmatch(text)
    return MeasuredViolation(match[1], match[2], float(match[3])) if match else None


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
