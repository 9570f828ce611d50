"""Prepares a case for the loss of its sites, for `split` and for the simulator alike."""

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
    chosen = [u.id for u in case.solar if given_kw.get(u.id, u.fallback_kw)]
    case = with_fallback_limits(case, given_kw)
    parts, warnings = slices_of(case), []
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
                own = {p.line: seen_from(p, parts[p.neighbour], case, flows) for p in part.ports}
                parts[name] = replace(part, fallback=own)
    if by_sun and chosen:
        warnings.append(
            f"the feeder cannot carry what is set for {listing(chosen)} when sites are gone"
            f" ({_named(by_sun)}). Lower safe_kw or fallback_kw, or leave out on_exit."
        )
    elif broken:
        warnings.append(f"with all sites gone, the feeder at times has: {_named(broken)}.")
    return Prepared(case, parts, warnings)


def _named(broken: Iterable[Violation | str]) -> str:
    texts = [str(found) for found in broken]
    return "; ".join(texts[:3]) + (f"; and {len(texts) - 3} more" if texts[3:] else "")
