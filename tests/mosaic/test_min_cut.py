"""Our minimum cut against SciPy's maximum flow."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pano_ops.mosaic.min_cut import source_side


def by_scipy(pulls, across, down):
    cells, count = np.arange(pulls.size).reshape(pulls.shape), pulls.size
    links = [(count, cells, np.maximum(pulls, 0)), (cells, count + 1, np.maximum(-pulls, 0))]
    for one, other, price in ((cells[:, :-1], cells[:, 1:], across), (cells[:-1], cells[1:], down)):
        links += [(one, other, price), (other, one, price)]
    starts, ends, prices = np.hstack([np.reshape(np.broadcast_arrays(*link), (3, -1)) for link in links])
    graph = coo_array(
        (prices.astype("i4"), (starts.astype("i4"), ends.astype("i4"))), (count + 2,) * 2
    ).tocsr()
    spare = (graph - maximum_flow(graph, count, count + 1).flow) > 0
    return np.isin(cells, breadth_first_order(spare, count, return_predecessors=False))


@pytest.mark.parametrize("highest", [2, 30, 3000])
def test_the_cut_is_scipys(highest):
    random, mixed = np.random.default_rng(highest), 0
    for _ in range(60):
        height, width = random.integers(1, 40, 2)
        pulls = gaussian_filter(random.normal(size=(height, width)), random.uniform(0, 3))
        pulls = np.rint(pulls / np.abs(pulls).max() * highest * random.uniform(0.3, 2)).astype(int)
        pulls *= random.random(pulls.shape) < random.uniform(0.1, 1)
        across, down = (
            random.integers(0, highest, shape) for shape in ((height, width - 1), (height - 1, width))
        )
        np.testing.assert_array_equal(cut := source_side(pulls, across, down), by_scipy(pulls, across, down))
        mixed += cut.any() and not cut.all()
    assert mixed > 30
