"""The odds for a place, summed tile by tile."""

import numpy as np
import pytest

from pano_ops.matching.search.evidence import TILE_CELLS, Distortion, weigh_evidence


@pytest.mark.parametrize("seed", range(3))
def test_the_odds_against_a_wrong_place_grow_past_the_precision_of_a_float(seed):
    """A long sweep has a thousand tiles. Rounding must not grow with each one's loss."""
    shape = (13, 93)
    ours = np.random.default_rng(seed).normal(size=(shape[0] * TILE_CELLS, shape[1] * TILE_CELLS, 2))
    is_seed = np.ones(shape, bool)
    distortion = Distortion.around(shape, shape[0] * TILE_CELLS, is_seed, is_sweep=True)
    distortion.covariance *= 0  # so that it cannot wander off to where chance helps
    odds = weigh_evidence(ours.astype("f4"), -ours.astype("f4"), distortion, patience=is_seed.size)
    assert np.isfinite(odds).all() and odds.sum() < 2 * np.log(np.finfo(float).eps)
