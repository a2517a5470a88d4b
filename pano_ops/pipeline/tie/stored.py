"""The precise ties of each overlap, kept while its two cameras lie against each other as they did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pano_ops.arrays import Floats
from pano_ops.block.cache import key_of
from pano_ops.geodesy.frames import converted
from pano_ops.orientation.points import Tie
from pano_ops.pipeline.tie.overlaps import Overlap, Shot, choose_search_px
from pano_ops.runtime.executor import Results

_PROBES = 12
_NEARLY_AS_NARROW = 4
_WITNESS_SHARE = 0.25  # of an overlap: a new frame that sees more would lack ties of its own there


@dataclass(frozen=True)
class OverlapTies:
    """``pictures`` are the keys of the frames that were searched, by name.

    ``probes (n, 5)`` are pixels in the first and the second frame that the cameras joined, and their height.
    """

    pictures: Mapping[str, str]
    probes: Floats
    search_px: float
    ties: list[dict[str, tuple[float, float]]]


@dataclass(frozen=True)
class TieStore:
    """``pictures`` has each frame's key. Ties are saved under the first of ``rounds``, and sought in all."""

    results: Results
    pictures: Mapping[str, str]
    rounds: Sequence[object]

    def load(self, shots: Sequence[Shot], overlap: Overlap) -> list[Tie] | None:
        """``shots`` are the overlap's own."""
        search_px = choose_search_px(*shots[:2])
        for at, own in enumerate(self.rounds):
            held: OverlapTies | None = self.results.load(self._key(shots, own), OverlapTies)
            # An earlier round's wide search has passed over the patches that were ambiguous in it.
            is_fine = held and (not at or held.search_px <= _NEARLY_AS_NARROW * search_px)
            if held and is_fine and self._still_serves(held, shots, overlap, search_px):
                return list(held.ties)
        return None

    def _still_serves(
        self, held: OverlapTies, shots: Sequence[Shot], overlap: Overlap, search_px: float
    ) -> bool:
        if any(self.pictures.get(name) != key for name, key in held.pictures.items()):
            return False
        shares = overlap.seen.mean(axis=0)
        if any(
            one.name not in held.pictures
            for one, own in zip(shots, shares, strict=True)
            if own > _WITNESS_SHARE
        ):
            return False
        return _moved_px(shots[0], shots[1], held.probes) < search_px / 2

    def save(self, shots: Sequence[Shot], overlap: Overlap, ties: Sequence[Tie]) -> None:
        places = overlap.places[:_PROBES]  # the first are the farthest apart
        pixels = [shot.to_pixel(overlap.crs, places) for shot in shots[:2]]
        probes = np.column_stack([*pixels, shots[0].terrain.sample(overlap.crs, *places.T)])
        pictures = {shot.name: self.pictures[shot.name] for shot in shots}
        held = OverlapTies(pictures, probes, choose_search_px(*shots[:2]), list(map(dict, ties)))
        self.results.save(self._key(shots, self.rounds[0]), OverlapTies, held)

    def _key(self, shots: Sequence[Shot], of_round: object) -> str:
        return key_of("overlap", [self.pictures[shot.name] for shot in shots[:2]], of_round)


def _moved_px(first: Shot, second: Shot, probes: Floats) -> float:
    ours, theirs = first.camera, second.camera
    rays = ours.pixel_to_ray(probes[:, :2] * np.divide(ours.size, first.size))
    points = np.array([ours.frame.on_level(*ray) for ray in zip(*rays, probes[:, 4], strict=True)])
    seen = theirs.world_to_pixel(converted(points, ours.frame, theirs.frame)) * np.divide(
        second.size, theirs.size
    )
    return float(np.nan_to_num(np.linalg.norm(seen - probes[:, 2:4], axis=1), nan=np.inf).max())
