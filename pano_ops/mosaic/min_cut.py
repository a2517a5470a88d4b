"""The minimum cut of a raster, by the two search trees of Boykov and Kolmogorov (2004).

SciPy's maximum flow gives the same cut, but takes several times as long and keeps all other threads waiting.
"""

import numpy as np

from pano_ops.arrays import Array, Mask
from pano_ops.raster.compiling import compiled

_SOURCE, _FREE, _SINK = 1, 0, -1
_ROOT, _ORPHAN = 4, 5  # in place of the way to a parent; ways are left, right, up and down
_FAR = 2**30


def source_side(pulls: Array, across: Array, down: Array) -> Mask:
    """The smallest set of cells whose taking costs least. All numbers are whole.

    A cell that is left out costs its pull if that is positive, and one that is taken costs minus a negative
    one. ``across`` and ``down`` are the prices of parting each cell from the next.
    """
    height, width = pulls.shape
    spare = np.zeros((height + 2, width + 2, 4), np.int32)
    spare[1:-1, 2:-1, 0] = spare[1:-1, 1:-2, 1] = across
    spare[2:-1, 1:-1, 2] = spare[1:-2, 1:-1, 3] = down
    excess = np.pad(pulls.astype(np.int32), 1).ravel()
    tree = np.sign(excess).astype(np.int8)
    _grow(excess, spare.reshape(-1, 4), np.array([-1, 1, -width - 2, width + 2]), tree)
    return tree.reshape(height + 2, -1)[1:-1, 1:-1] == _SOURCE


@compiled
def _grow(excess: Array, spare: Array, steps: Array, tree: Array) -> None:
    count = len(tree)
    parent, stamp, depth = np.empty(count, np.int8), np.zeros(count, np.int32), np.ones(count, np.int32)
    active, orphans = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)  # two rings
    is_active, first, last, now = np.zeros(count, np.bool_), 0, 0, 0
    for cell in range(count):
        parent[cell] = _ROOT if tree[cell] else _ORPHAN
        if tree[cell]:
            active[last], is_active[cell], last = cell, True, last + 1
    while first != last:
        cell, met = active[first], -1
        side = tree[cell]
        for way in range(4 if side else 0):
            other = cell + steps[way]
            if spare[cell, way] if side == _SOURCE else spare[other, way ^ 1]:
                if tree[other] == -side:
                    met = way
                    break
                if tree[other] == _FREE or (stamp[other] <= stamp[cell] and depth[other] > depth[cell]):
                    tree[other], parent[other] = side, way ^ 1
                    stamp[other], depth[other] = stamp[cell], depth[cell] + 1
                    if not is_active[other]:
                        active[last], is_active[other], last = other, True, (last + 1) % len(active)
        if met < 0:
            is_active[cell], first = False, (first + 1) % len(active)
            continue
        now += 1
        start, way = (cell, met) if side == _SOURCE else (cell + steps[met], met ^ 1)
        taken, found = 0, _augment(excess, spare, steps, parent, start, way, orphans)
        while taken != found:
            cell, taken = orphans[taken], (taken + 1) % len(orphans)
            if _adopt(cell, spare, steps, tree, parent, stamp, depth, now):
                continue
            side, tree[cell] = tree[cell], _FREE
            for way in range(4):
                other = cell + steps[way]
                if tree[other] != side:
                    continue
                if (spare[other, way ^ 1] if side == _SOURCE else spare[cell, way]) and not is_active[other]:
                    active[last], is_active[other], last = other, True, (last + 1) % len(active)
                if parent[other] == way ^ 1:
                    parent[other], orphans[found], found = _ORPHAN, other, (found + 1) % len(orphans)


@compiled
def _augment(
    excess: Array, spare: Array, steps: Array, parent: Array, start: int, way: int, orphans: Array
) -> int:
    """Sends what it can from the source by way of ``start``. Returns how many cells lose their parent."""
    end, flow, found = start + steps[way], spare[start, way], 0
    for side in range(_SINK, _SOURCE + 1, 2):
        cell = start if side == _SOURCE else end
        while parent[cell] != _ROOT:
            up = parent[cell]
            above = cell + steps[up]
            flow = min(flow, spare[above, up ^ 1] if side == _SOURCE else spare[cell, up])
            cell = above
        flow = min(flow, side * excess[cell])
    spare[start, way] -= flow
    spare[end, way ^ 1] += flow
    for side in range(_SINK, _SOURCE + 1, 2):
        cell = start if side == _SOURCE else end
        while parent[cell] != _ROOT:
            up = parent[cell]
            above = cell + steps[up]
            spare[cell, up] += side * flow
            spare[above, up ^ 1] -= side * flow
            if not (spare[above, up ^ 1] if side == _SOURCE else spare[cell, up]):
                parent[cell], orphans[found], found = _ORPHAN, cell, found + 1
            cell = above
        excess[cell] -= side * flow
        if not excess[cell]:
            parent[cell], orphans[found], found = _ORPHAN, cell, found + 1
    return found


@compiled
def _adopt(
    cell: int, spare: Array, steps: Array, tree: Array, parent: Array, stamp: Array, depth: Array, now: int
) -> bool:
    """Gives an orphan the parent that is nearest its root. Depths that are stamped ``now`` are true."""
    least, best = _FAR, 0
    for way in range(4):
        other = cell + steps[way]
        if tree[other] != tree[cell] or not (
            spare[other, way ^ 1] if tree[cell] == _SOURCE else spare[cell, way]
        ):
            continue
        above, length = other, 0
        while stamp[above] != now and parent[above] < _ROOT:
            above, length = above + steps[parent[above]], length + 1
        if above == cell or (stamp[above] != now and parent[above] == _ORPHAN):
            continue
        length += depth[above] if stamp[above] == now else 1
        if length < least:
            least, best = length, way
        while stamp[other] != now:
            stamp[other], depth[other], length = now, length, length - 1
            if parent[other] != _ROOT:
                other += steps[parent[other]]
    if least < _FAR:
        parent[cell], stamp[cell], depth[cell] = best, now, least + 1
    return least < _FAR
