"""The lines that end in one subsystem."""

from dal_dispatch.case.model import Line
from dal_dispatch.case.slice import Slice


def lines_of(part: Slice) -> dict[int, Line]:
    """Return a subsystem's inner and boundary lines, by their place in the whole case.

    A boundary line that the other end models has only its `max_kw`.
    """
    lines = dict(zip(part.line_numbers, part.case.lines, strict=True))
    for port in part.ports:
        start, end = (port.bus, port.far_bus) if port.is_from_end else (port.far_bus, port.bus)
        lines[port.line] = port.branch or Line(from_bus=start, to_bus=end, max_kw=port.max_kw)
    return lines
