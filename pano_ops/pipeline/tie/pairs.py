"""Chooses which pairs of frames to compare, and stores what each pair shows."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from pano_ops.arrays import Floats
from pano_ops.block.block import Pair
from pano_ops.block.cache import key_of
from pano_ops.errors import InputError
from pano_ops.pipeline.tie.features import Picture, match_pair, share_features
from pano_ops.pipeline.tie.layout import find_groups, lay_out, matches_among
from pano_ops.runtime.executor import Executor, Results, Stage, Task
from pano_ops.runtime.retries import retry
from pano_ops.runtime.threads import map_threads

_BY_NAME = 3  # on each side
_BY_PLACE = 6  # a frame within a box has as many that overlap it well
_STILL_NEAR = 2  # times as many
_ENOUGH_PARTNERS = 2
_MOST_BRIDGES, _BATCH = 100, 8
_PAIRS_TOGETHER = 16  # in one task of a cluster, since neighbouring pairs share their features


@dataclass
class PairMatcher:
    """``pictures`` are in their natural order, and ``places`` are rough middles in space, where known.

    Only pairs with a ``wanted`` frame are compared. The other frames count as joined already.
    """

    pictures: Mapping[str, Picture]
    wanted: Collection[str]
    executor: Executor
    results: Results
    places: Mapping[str, Floats] = field(default_factory=dict)
    errors: dict[Pair, InputError] = field(default_factory=dict)
    _tried: dict[Pair, Floats] = field(default_factory=dict)
    _shared: set[Picture] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._names, self.wanted = list(self.pictures), set(self.wanted)
        self._numbers = {name: at for at, name in enumerate(self._names)}

    def match(self) -> dict[Pair, Floats]:
        """Return ``(n, 2, 2)`` pixels for each pair that overlaps."""
        self._compare([*self._by_name(self._names, 1), *self._by_index()])
        for step in range(2, _BY_NAME + 1):
            partners = np.bincount(
                [self._numbers[n] for pair in self._matches for n in pair], minlength=len(self._names)
            )
            lacking = (n for n in self._names if partners[self._numbers[n]] < _ENOUGH_PARTNERS)
            self._compare(self._by_name(lacking, step))
        self._join_groups()
        self._compare(self._by_layout())
        return dict(sorted(self._matches.items(), key=lambda item: [self._numbers[n] for n in item[0]]))

    @property
    def _matches(self) -> dict[Pair, Floats]:
        return {pair: found for pair, found in self._tried.items() if len(found)}

    def _by_name(self, names: Iterable[str], step: int) -> Iterator[Pair]:
        for name in names:
            others = (self._numbers[name] + way for way in (-step, step))
            yield from ((name, self._names[at]) for at in others if 0 <= at < len(self._names))

    def _by_index(self) -> list[Pair]:
        """A frame keeps its first neighbours while they are still near, so a small edit compares nothing."""
        nearest, near = _nearest(self.places), _nearest(self.places, _STILL_NEAR * _BY_PLACE)
        tasks = [
            Task(name, key_of("neighbours", self.pictures[name].key), own, partial(_are_among, near[name]))
            for name, own in nearest.items()
        ]
        kept = Executor().run(Stage("Pairing frames", list[str], list[str], tasks), self.results)
        chosen = {name: own for name, own in kept.items() if isinstance(own, list)}
        return [(name, other) for name, own in chosen.items() for other in own if other in self.pictures]

    def _by_layout(self) -> Iterator[Pair]:
        """Where no index says which runs lie side by side, their first ties do."""
        matches = self._matches
        for group in find_groups(self._names, matches):
            if len(group) > _BY_PLACE and not self.places.keys() & group:
                places = {pair: own @ (1, 1j) for pair, own in matches_among(group, matches).items()}
                sizes = {name: self.pictures[name].open().layout.size for name in group}
                layout = lay_out(group, places, min(sizes[group[0]]))
                middles = {name: complex(layout[name](complex(*sizes[name]) / 2)) for name in group}
                nearest = _nearest({name: np.array([at.real, at.imag]) for name, at in middles.items()})
                yield from ((name, other) for name, own in nearest.items() for other in own)

    def _join_groups(self) -> None:
        """Neighbours tie up each run, but not one run to the next. Its middle and ends look further."""
        others = [name for name in self._names if name not in self.wanted]
        while True:
            groups = find_groups(self._names, [*self._matches, *((others[0], name) for name in others)])
            bridges = (self._choose_bridges(own) for own in groups if not (others and others[0] in own))
            if not self._compare(pair for own in bridges for pair in own):
                return

    def _choose_bridges(self, group: Sequence[str]) -> list[Pair]:
        """Return the next few pairs that may join a group to another."""
        members, pairs = set(group), []
        for start in dict.fromkeys([group[len(group) // 2], group[0], group[-1]]):
            others = [name for name in self._names if name not in members]
            by_name = sorted(others, key=lambda name: abs(self._numbers[name] - self._numbers[start]))
            near = by_name[:_MOST_BRIDGES]
            if start in self.places:
                listed = [name for name in others if name in self.places]
                listed.sort(key=lambda name: float(np.linalg.norm(self.places[name] - self.places[start])))
                near = [*listed[:_BATCH], *by_name[: _BATCH * (len(group) == 1)]]  # its row may be wrong
            pairs += [pair for name in near if (pair := self._ordered((start, name))) not in self._tried]
            if pairs:
                break
        return pairs[:_BATCH]

    def _ordered(self, pair: Pair) -> Pair:
        return pair if self._numbers[pair[0]] < self._numbers[pair[1]] else (pair[1], pair[0])

    def _compare(self, pairs: Iterable[Pair]) -> bool:
        """Return whether any of them was new."""
        new = {
            self._ordered(pair) for pair in pairs if any(n in self.wanted for n in pair)
        } - self._tried.keys()
        ordered = sorted(new, key=lambda pair: [self._numbers[name] for name in pair])
        items = [(self.pictures[first], self.pictures[second]) for first, second in ordered]
        tasks = [Task(str(at), key_of("pair", a.key, b.key), (a, b)) for at, (a, b) in enumerate(items)]
        self._share_features(tasks)
        stage = Stage("Matching pairs", match_pair, Floats, tasks, together=_PAIRS_TOGETHER)
        for pair, found in zip(ordered, self.executor.run(stage, self.results).values(), strict=True):
            if isinstance(found, InputError):
                self.errors[pair], found = found, np.empty(0)
            self._tried[pair] = found
        return bool(new)

    def _share_features(self, tasks: Sequence[Task[tuple[Picture, Picture]]]) -> None:
        """Find each frame's once, or every worker would find those of most frames."""
        waiting = [task for task in tasks if task.item[0].cache and not self._shared.issuperset(task.item)]
        held = map_threads(lambda task: retry(self.results.load, str(task.key), Floats), waiting)
        pictures = (one for task, own in zip(waiting, held, strict=True) if own is None for one in task.item)
        self._shared.update(new := [one for one in dict.fromkeys(pictures) if one not in self._shared])
        self.executor.attempt(share_features, new, "Finding features")  # a pair tells of any mistake


def _are_among(near: Collection[str], held: Sequence[str]) -> bool:
    return 2 * sum(name in near for name in held) >= len(held)


def _nearest(places: Mapping[str, Floats], count: int = _BY_PLACE) -> dict[str, list[str]]:
    names, points = list(places), np.array(list(places.values()))
    if len(names) < 2:
        return {}
    rows = KDTree(points).query(points, min(count + 1, len(names)))[1].tolist()
    return {
        name: [names[at] for at in own if names[at] != name] for name, own in zip(names, rows, strict=True)
    }
