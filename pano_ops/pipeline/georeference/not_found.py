"""Says why a frame was not found on the reference, and what to try."""

import math

import numpy as np

from pano_ops.arrays import Array
from pano_ops.block.frame import Frame
from pano_ops.matching.search.interface import Significance
from pano_ops.matching.tones import is_blank
from pano_ops.raster.grey import brightness
from pano_ops.raster.pyramid import Pyramid
from pano_ops.spelling import spell

_OVERVIEW_PX = 160  # at least, across the picture
_RIM_SHARE = 0.18


def explain_failure(picture: Frame, search_m: float, best: Significance | None, *, is_part: bool) -> str:
    """``best`` is how near the search came. The picture may be a part of its frame."""
    if is_blank(_read_middle(picture)):
        return "the picture is blank, as sea, cloud or fogged film is, so there is nothing to match."
    if best and best.is_ambiguous:
        return (
            f"two places on the reference match the picture, as repeated ground does.{_quote(best)} Narrow "
            f"{spell('search_km')}, or choose the place with two rough points or a drag in `pano review`."
        )
    if picture.photo:
        sought = "near its place in the index matches it, at any heading, and no placed frame overlaps it"
        suspects = "its row and scale"
    else:
        sought = f"within {search_m / 1000:.3g} km of the corners matches it"
        sought += ", at any place along the frame that it is part of" if is_part else ""
        suspects = f"the corners, {spell('pixel_size')} and the DEM's cover"
    return (
        f"the picture is sharp, but nothing on the reference {sought}.{_quote(best)} Check {suspects}, "
        f"or widen {spell('search_km')}. If they are right, the ground has changed or is hidden. Two or "
        "three rough points, given as its points, always place it, and so does a drag in `pano review`."
    )


def _quote(best: Significance | None) -> str:
    if best is None:
        return ""
    end = ", which chance can do"
    if best.is_accepted:
        end = ", but no camera fits it"
    elif best.is_ambiguous:
        end = ""
    return (
        f" The best place scores {best.score:.0f} against {best.rival:.0f} for its rival, and "
        f"{best.check:.0f} in the check{end}."
    )


def _read_middle(picture: Frame) -> Array:
    """Reduced, and without its rim, since the border of a blank scan is hard to find."""
    layout = (source := picture.open()).layout
    level = max(int(math.log2(min(layout.size) / _OVERVIEW_PX)), 0)
    whole = layout.window(level)
    pixels = Pyramid(source).read(level, whole.grown(-round(_RIM_SHARE * min(whole.shape))))
    return np.where(pixels.mask(), brightness(pixels.values), np.nan)
