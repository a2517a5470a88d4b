"""Fills small holes in a DEM."""

import numpy as np

from pano_ops.arrays import Array

LARGEST_FILLED_CELLS = 8  # across, in both directions


def fill_small(heights: Array) -> Array:
    """Stretch a membrane over every small void that is enclosed within the array.

    A void's values depend on its own rim alone, so a window read with a margin of one cell more than
    the largest void gives the same heights as the whole DEM.
    """
    void = np.isnan(heights)
    if void.all() or not void[1:-1, 1:-1].any():
        return heights
    from scipy import ndimage

    labels, _ = ndimage.label(void)
    small = [False] + [
        all(
            side.start > 0 and side.stop < length and side.stop - side.start <= LARGEST_FILLED_CELLS
            for side, length in zip(box, void.shape, strict=True)
        )
        for box in ndimage.find_objects(labels)
    ]
    cells = np.flatnonzero(np.array(small)[labels])
    if not cells.size:
        return heights
    from scipy.sparse import coo_array, eye_array
    from scipy.sparse.linalg import spsolve

    neighbours = cells[:, None] + np.array([-1, 1, -void.shape[1], void.shape[1]])
    own, side = np.nonzero(void.ravel()[neighbours])
    links = coo_array(
        (np.ones(own.size), (own, np.searchsorted(cells, neighbours[own, side]))), shape=(cells.size,) * 2
    )
    rim = np.nansum(heights.ravel()[neighbours].astype(float), axis=1)
    filled = heights.copy()
    filled.ravel()[cells] = spsolve((4 * eye_array(cells.size) - links).tocsc(), rim)
    return filled
