"""The look that all figures share, and functions that save them as SVG or PNG."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from dal_dispatch.case.model import SECTIONS
from dal_dispatch.documents.text import printable
from dal_dispatch.units.unit import Unit

INK, MUTED, FAINT, ALARM = "#1f2933", "#616e7c", "#c5ccd4", "#d1342f"
# No red: that is kept for what went wrong.
PALETTE = (
    "#2f6fb7",
    "#e8890c",
    "#2a9d6f",
    "#8e5bb5",
    "#1fb0c9",
    "#9c6644",
    "#dd6fae",
    "#9aa81f",
    "#3b4a8c",
    "#d9b21b",
)
# Each kind of unit takes the next colour and marker, in the order in which a case lists them.
_KIND_COLOURS = ("#7b8794", "#2f6fb7", "#2a9d6f", "#f2b632", *PALETTE[3:])
_KIND_NAMES = [record.kind for record in SECTIONS.values() if issubclass(record, Unit)]
KINDS = dict(zip(_KIND_NAMES, itertools.cycle(_KIND_COLOURS)))
MARKERS = dict(zip(_KIND_NAMES, itertools.cycle("DsPov^Xph<>")))

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.color": INK,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.edgecolor": FAINT,
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "#edf0f3",
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.3,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 130,
    "svg.fonttype": "none",  # text stays text, which a browser can search and set in any script
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Draw and save figures inside this, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def colour(number: int) -> str:
    return PALETTE[number % len(PALETTE)]


def in_words(kind: str) -> str:
    return kind.replace("_", " ")


def plain(name: str, width: int = 18) -> str:
    """Escape a user's name for a label. Matplotlib reads $...$ as a formula, and hides _names."""
    text = printable(name, width).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def legend_above(axes: Axes, handles: Sequence[Any] | None = None, columns: int = 6) -> None:
    if handles := handles or axes.get_legend_handles_labels()[0]:
        axes.legend(
            handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=columns, borderpad=0
        )


def as_svg(figure: Figure) -> str:
    """An <svg> element to put into a page."""
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    return "<svg" + text.getvalue().partition("<svg")[2]


def save_png(figure: Figure, path: Path) -> None:
    figure.savefig(path, metadata={"Software": None}, pil_kwargs={"optimize": True})
