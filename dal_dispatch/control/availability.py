"""The paper's random network (Assumptions 3 and 4): who takes part in which round.

A draw is a hash of the seed, the step, the round and a name. So both ends of a link know the
same outcome without talking, and every driver sees the same network.
"""

import hashlib

from dal_dispatch.case.neighbours import link_between
from dal_dispatch.case.slice import Slice
from dal_dispatch.settings import Settings


class Availability:
    """Draws whether one subsystem, and each of its links, takes part in a round."""

    def __init__(self, part: Slice, settings: Settings) -> None:
        self._name = part.name
        self._seed = settings.seed
        neighbours = part.graph.neighbours[part.name]
        self._beta = {name: settings.of_link((part.name, name)).link_up for name in neighbours}
        self._gamma = dict.fromkeys([part.name, *neighbours], settings.activity)
        self._gamma |= {item.name: item.activity for item in settings.subsystems}
        gammas = (self._gamma[name] for name in (part.name, *neighbours))
        self.is_certain = min([*self._beta.values(), *gammas]) == 1  # no link ever misses a round

    def active(self, step: int, round_: int) -> bool:
        return self._draw(self._gamma[self._name], step, round_, self._name)

    def linked(self, neighbour: str, step: int, round_: int) -> bool:
        """Whether both ends and the link work: alpha of eq. 16."""
        return self.is_certain or (
            self._draw(self._beta[neighbour], step, round_, link_between(self._name, neighbour))
            and self._draw(self._gamma[neighbour], step, round_, neighbour)
            and self.active(step, round_)
        )

    def _draw(self, chance: float, step: int, round_: int, subject: object) -> bool:
        if chance == 1:
            return True
        digest = hashlib.blake2b(ascii((self._seed, step, round_, subject)).encode(), digest_size=8)
        return int.from_bytes(digest.digest(), "little") < chance * 2**64
