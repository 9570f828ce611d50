"""Makes that need other treatment than SunSpec describes. docs/devices.md names the sources."""

import re

from dal_dispatch.devices.sunspec.control import Control
from dal_dispatch.devices.sunspec.scan import Models


def is_agate(models: Models) -> bool:
    return "franklin" in models.maker.lower()


def keeps_settings_in_flash(models: Models) -> bool:
    """SMA allows cyclic writes to a limit or a reactive set point, not to switches or timers."""
    return bool(re.match(r"sma\b", models.maker, re.IGNORECASE))


def has_harmful_timer(models: Models, control: Control) -> bool:
    """Whether a control's reversion timer must stay stopped.

    From firmware 12 on, an aGate applies its reversion value while the timer runs, and the set
    point afterwards. SMA has all of model 124 in flash, so nothing there may restart a timer.
    """
    if is_agate(models):
        firmware = re.match(r"V([0-9]+)R", models.version)
        return firmware is not None and int(firmware[1]) >= 12
    return control.model == 124 and keeps_settings_in_flash(models)
