"""The step from border to picture, measured on the full-size scan to a small part of a pixel."""

import numpy as np
from scipy import ndimage

from pano_ops.arrays import Floats
from pano_ops.detect.film.layout import Film


def step_offsets(film: Film, lines: Floats, inwards: Floats, contrast: float) -> Floats:
    """How far ``inwards`` of each short line ``(line, point, 2)`` the edge lies; NaN where none shows.

    ``contrast`` is the least step that counts, and is negative where the border is the brighter.
    """
    slack = 2 * film.factor + 3
    reach = 2 * slack + 2
    depths = np.arange(-reach, reach + 1)
    profiles = np.array([film.at(line + depths[:, None, None] * inwards).mean(axis=1) for line in lines])
    profiles = np.array([_filled(profile) for profile in profiles]) / contrast
    rises = np.diff(profiles, axis=1)
    smooth = ndimage.gaussian_filter1d(rises, max(film.factor / 4, 0.5), axis=1)
    peaks = reach - slack + np.argmax(smooth[:, reach - slack : reach + slack], axis=1)
    heights = np.ptp(profiles[:, reach - slack : reach + slack], axis=1)
    if not (clear := heights > 1).any():
        return np.full(len(lines), np.nan)
    # As wide as the edge is soft and no wider, to keep the scene out.
    softness = np.median(heights[clear] / np.abs(rises[clear]).max(axis=1))
    half = int(np.clip(round(softness), 2, slack))
    around = np.take_along_axis(profiles, peaks[:, None] + np.arange(-half, half + 2), axis=1)
    outside, inside = around[:, :2].mean(axis=1), around[:, -2:].mean(axis=1)
    step = np.where(inside - outside > 1, inside - outside, np.nan)
    # The light between the two levels says where a sharp edge would lie, whatever the pixels' phase.
    lit = (around[:, 2:-2] - outside[:, None]).sum(axis=1) / step
    return peaks - reach + half - 0.5 - lit


def _filled(profile: Floats) -> Floats:
    """Past the scan, its last value goes on."""
    known = np.flatnonzero(np.isfinite(profile))
    return np.interp(np.arange(len(profile)), known, profile[known]) if len(known) else np.zeros(len(profile))
