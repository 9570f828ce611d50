"""Turns rows' wall times into instants, also on the days when the clocks change."""

import re
from collections import defaultdict
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.series.anchors import Anchored
from dal_dispatch.series.table import Fault, Table
from dal_dispatch.series.time_zones import DAY, HOUR, Times, instants_of, moment_at, standard_zone


def find_instants(
    table: Table, anchored: Anchored, midnights: Times, zones: list[tzinfo | None]
) -> tuple[Times, Times, list[Fault]]:
    """The rows that exist, their instants, and the rows with values that a clock change skips.

    The order of rows tells a repeated hour apart.
    """
    walls = anchored.walls
    rows = list(range(len(walls)))
    counted = _counted_days(table, midnights, zones[0])
    found: dict[int, int] = {}
    taken = set()
    skipped = []
    for row in reversed(rows) if walls[0] > walls[-1] else rows:
        wall, midnight, zone = int(walls[row]), int(midnights[row]), zones[row]
        if anchored.elapsed or midnight in counted:
            found[row] = instants_of(midnight, zone)[0] + wall - midnight
            continue
        options: list[int] = []
        # A row that ends as the clocks change is stamped by the old time or by the new.
        for back in range(1 + anchored.ending):
            early, late = instants_of(wall - back, zone)
            options += [early + back, late + back] if early <= late else []
        if options:
            free = [instant for instant in options if instant not in taken]
            found[row] = min(free) if free else max(options)
            taken.add(found[row])
        # ENTSO-E lists the skipped hour, mostly with no values.
        elif any(re.match(r"\W*\d", cells[row]) for cells in table.cells.values()):
            fault = table.fault(
                row,
                f"{moment_at(wall, None):%Y-%m-%d %H:%M} is skipped by the clock change in {zone}."
                " If the file has no summer time, give it a time_zone such as UTC+1 in the case."
                " If it has, remove the row.",
            )
            skipped.append(fault)
    if not found:
        raise table.error(0, "every row is skipped by a clock change. Check the time zone.")
    kept = sorted(found)
    return np.array(kept), np.array([found[row] for row in kept]), skipped


def doubted_summer(
    walls: Times, instants: Times, zone: tzinfo | None, is_own_zone: bool, skipped: int
) -> NDArray[np.bool_]:
    """Which rows may be an hour off, in a file that has `skipped` rows in the skipped hour.

    Its clock may never change. That is ruled out only if the zone is the file's own, and the rows
    either leave out no hour where the clocks go back, or are too few to fill the skipped hour.
    """
    offsets, order = walls - instants, np.argsort(instants)
    spacing, goes_back = np.diff(instants[order]), np.diff(offsets[order]) < 0
    lacks_an_hour = goes_back.any() and spacing[goes_back].max() >= np.median(spacing) + HOUR
    passes_spring = (np.diff(offsets[order]) > 0).any()
    are_strays = passes_spring and skipped * np.median(spacing) <= HOUR / 2
    if is_own_zone and (are_strays or not lacks_an_hour):
        return np.zeros(len(walls), dtype=bool)
    return offsets > -instants_of(0, standard_zone(zone))[0]


def _counted_days(table: Table, midnights: Times, zone: tzinfo | None) -> set[int]:
    """The days of 23 or 25 hours on which a column counts them from 1, as many markets do."""
    if "hour" not in table.layout.time.numbered:
        return set()
    hours = defaultdict(set)
    for midnight, stamps in zip(midnights.tolist(), table.stamps, strict=True):
        hours[midnight].add(stamps[0].clock)
    counted = set()
    for midnight, clocks in hours.items():
        length = instants_of(midnight + DAY, zone)[0] - instants_of(midnight, zone)[0]
        if length != DAY and clocks == set(range(HOUR, length + 1, HOUR)):
            counted.add(midnight)
    return counted
