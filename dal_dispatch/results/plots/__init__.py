"""Figures of runs. Only the commands that draw import this, because matplotlib is optional."""

from dal_dispatch.errors import InputError

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise InputError(
        f"this command draws with matplotlib, which does not load: {error}."
        " Install it from the checkout with: pip install '.[report]'"
    ) from None
