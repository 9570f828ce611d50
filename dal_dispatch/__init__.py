"""Distributed model predictive economic dispatch for power networks.

The names in `__all__` are the public Python interface (docs/python.md). The rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dal_dispatch.api import Result, simulate
    from dal_dispatch.case.model import Case
    from dal_dispatch.case.reader import load_case
    from dal_dispatch.errors import InputError

__all__ = ["Case", "InputError", "Result", "load_case", "simulate"]


def __getattr__(name: str) -> Any:
    # Imported late, so that the command line can limit BLAS threads before numpy loads.
    if name in __all__:
        return getattr(importlib.import_module("dal_dispatch.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
