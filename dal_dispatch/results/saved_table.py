"""One table of a run folder, read whole into arrays."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote, read_text
from dal_dispatch.errors import InputError
from dal_dispatch.results.folder import CASE, MAX_MB, SUMMARY, cell
from dal_dispatch.results.table_reader import TableReader

_ROWS_AT_ONCE = 20_000  # a long run has millions, which would fill the memory as strings
# The columns that only some runs have. The others must be there if they are asked for.
_OPTIONAL = (
    "profile_step time losses_kw power_kvar ac_flow_kw loss_kw loading "
    "voltage_a_pu voltage_b_pu voltage_c_pu unbalance"
)


class SavedTable:
    """Some columns of a CSV file, for a span of steps. Its rows may be in any order."""

    def __init__(
        self, path: Path, span: range, numbers: list[str], texts: list[str], *, is_whole: bool
    ) -> None:
        self.path = path
        # A file that is still being written may end in the middle of a character.
        text = read_text(path, max_mb=MAX_MB, fallback="cp1252" if is_whole else "utf-8")
        needed = [name for name in numbers + texts if name not in _OPTIONAL.split()]
        reader = TableReader(path, io.StringIO(text), needed)
        numbers = [name for name in numbers if name in reader.header]
        texts = [name for name in texts if name in reader.header]
        parts = list(reader.blocks(span, numbers, texts, _ROWS_AT_ONCE))
        self._columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def keep(self, steps: Array) -> None:
        """Drop the rows of all other steps."""
        if not (kept := np.isin(self["step"], steps)).all():
            self._columns = {name: column[kept] for name, column in self._columns.items()}

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self._columns[column]

    def expect(self, count: int, places: NDArray[Any] | int = 0) -> None:
        """Check that there are `count` rows, no two of which have the same step and place."""
        rank = np.unique(self["step"], return_inverse=True)[1]
        found = len(np.unique(rank * (np.max(places, initial=0) + 1) + places))
        if not count == found == len(self["step"]):
            raise InputError(
                f"{self.path}: the steps that {SUMMARY} counts need {count} different rows, but"
                f" there are {found} among {len(self['step'])}. Restore the file."
            )

    def places(self, column: str, names: Sequence[str]) -> NDArray[Any]:
        """For each row, find the place in `names` of the name in a column."""
        known = {name.strip(): place for place, name in enumerate(names)}
        known |= {cell(name): place for place, name in enumerate(names)}
        places = np.array([known.get(n, known.get(n.strip(), -1)) for n in self[column]], dtype=int)
        if (places < 0).any():
            row = np.argmax(places < 0)
            raise InputError(
                f"{self.path}:{self['file_line'][row]}: {column} {quote(self[column][row])} is not"
                f" in {CASE}. Spell it as the case does, and save the file as UTF-8."
            )
        return places
