"""What a matcher is given to find a picture on a reference, and what it answers.

Pixels are complex, col + i row. So are places: metres along the columns and rows of one map grid.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from pano_ops.arrays import Array, Window
from pano_ops.raster.pyramid import Pyramid


class Picture(NamedTuple):
    """One scan, or many pasted together. ``box`` holds all of it that shows the ground."""

    pyramid: Pyramid
    box: Window


class Basemap(NamedTuple):
    """The reference, whose own pixels are ``res_m`` wide.

    ``read`` gives brightness for a size of pixel and a window of such pixels, and NaN where there is none.
    ``relief`` gives the height of places above the level that the poses assume.
    """

    read: Callable[[float, Window], Array]
    res_m: float
    relief: Callable[[Array], Array] | None = None


class RoughPose(NamedTuple):
    """One way that the picture may lie, out by up to a turn, a factor of scale and a distance.

    ``cast`` takes pixels to their places on level ground, and to how far those move for a metre of height.
    """

    cast: Callable[[Array], tuple[Array, Array]]
    turn_rad: float
    zoom: float
    reach_m: float


class Significance(NamedTuple):
    """Natural logarithms of the odds against chance.

    ``score`` is that of the best place and ``rival`` that of the best other one. ``check`` is the lesser of
    two parts of the score: from evidence that the search did not look at, and from outside any one band.
    A place ``is_ambiguous`` if it fails only for a rival that is no chance either.
    """

    score: float = 0.0
    rival: float = 0.0
    check: float = 0.0
    is_accepted: bool = False
    is_ambiguous: bool = False


class Location(NamedTuple):
    """The best place, accepted or not: ``pixels`` and their ``places``, which are good to about ``res_m``."""

    significance: Significance
    pose: RoughPose
    pixels: Array
    places: Array
    res_m: float


class Locator(Protocol):
    def __call__(
        self, picture: Picture, basemap: Basemap, rounds: Iterable[Sequence[RoughPose]]
    ) -> Location | None:
        """None if the two show nothing to compare.

        The poses of a round are of about one scale. Later rounds are less likely, and may go untried.
        """
