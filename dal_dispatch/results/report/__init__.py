"""One self-contained HTML page about one run or several."""

from dal_dispatch.errors import InputError

try:
    import jinja2  # noqa: F401
except ImportError as error:
    raise InputError(
        f"a report is made with Jinja, which does not load: {error}."
        " Install it from the checkout with: pip install '.[report]'"
    ) from None
