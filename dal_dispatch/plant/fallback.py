"""Works out what a feeder does when its sites are gone, for `split` and for the simulator."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice, slices_of
from dal_dispatch.documents.text import listing
from dal_dispatch.errors import RunError
from dal_dispatch.plant.fallback_flows import fallback_flows, seen_from
from dal_dispatch.plant.fallback_limits import broken_by_sun, with_fallback_limits
from dal_dispatch.plant.violations import Violation

_MOST_NAMED = 3  # violations in a warning


class Prepared(NamedTuple):
    case: Case
    parts: dict[str, Slice]
    warnings: list[str]


def prepare(case: Case, given_kw: Mapping[str, float], *, field: bool) -> Prepared:
    """Under ac, give solar units their fallback limits, and sites their fallback flows.

    `given_kw` are the powers at which a device map leaves some units when their site is gone.
    """
    if case.network != "ac":
        return Prepared(case, slices_of(case), [])
    set_by_user = [unit.id for unit in case.solar if given_kw.get(unit.id, unit.fallback_kw)]
    case = with_fallback_limits(case, given_kw)
    parts = slices_of(case)
    warnings = []
    by_sun = broken_by_sun(case, given_kw) if case.solar else []
    broken = dict.fromkeys(found.fault for found in by_sun)
    if field and len(parts) > 1:
        try:
            flows, at_some_time = fallback_flows(case, given_kw, parts.values())
        except RunError as error:
            warnings.append(f"there are no fallback flows, since with all sites gone {error}.")
        else:
            broken |= dict.fromkeys(at_some_time)
            for name, part in parts.items():
                own = {
                    port.line: seen_from(port, parts[port.neighbour], case, flows)
                    for port in part.ports
                }
                parts[name] = replace(part, fallback=own)
    if by_sun and set_by_user:
        warnings.append(
            f"the feeder cannot carry what is set for {listing(set_by_user)} when sites are gone"
            f" ({_named(by_sun)}). Lower safe_kw or fallback_kw, or leave out on_exit."
        )
    elif broken:
        warnings.append(f"with all sites gone, the feeder at times has: {_named(broken)}.")
    return Prepared(case, parts, warnings)


def _named(broken: Iterable[Violation | str]) -> str:
    texts = [str(found) for found in broken]
    if len(texts) > _MOST_NAMED:
        texts[_MOST_NAMED:] = [f"and {len(texts) - _MOST_NAMED} more"]
    return "; ".join(texts)
