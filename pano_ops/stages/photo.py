"""One survey photograph, once its roll is examined: where its picture lies on the scan and on the ground."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pano_ops.arrays import Size
from pano_ops.cameras.contract import Outline
from pano_ops.cameras.recipe import Prior
from pano_ops.fit.report import Fit

_OWN = frozenset(("centre_col_px", "centre_row_px", "aspect"))


@dataclass(frozen=True)
class Photo:
    """``known`` is its interior orientation, and ``roll`` names the frames that share its lens.

    ``corners`` are the longitudes and latitudes under the scan's, clockwise from its top left; None if
    nothing places it. It ``is_matched`` if the reference bore them out; otherwise their heading is a guess,
    and so is their size unless it ``has_scale``. ``about`` goes into its report.
    """

    size: Size
    outline: Outline | None
    known: Mapping[str, Prior]
    roll: str
    about: Mapping[str, Any]
    notes: Sequence[str] = ()
    corners: Sequence[Sequence[float]] | None = None
    is_matched: bool = False
    has_scale: bool = True

    @property
    def own(self) -> frozenset[str]:
        """The parameters of the lens that depend on how this scan lay."""
        return _OWN.intersection(self.known)

    @staticmethod
    def of(record: Mapping[str, Any]) -> "Photo":
        """From its fields, as JSON has kept them."""
        photo = Photo(**record)
        outline = photo.outline and tuple((col, row) for col, row in photo.outline)
        known = {name: Prior(*prior) for name, prior in photo.known.items()}
        return replace(photo, size=(photo.size[0], photo.size[1]), outline=outline, known=known)


def with_photo(fit: Fit, photo: Photo | None) -> Fit:
    return replace(fit, _summary=noting(fit._summary, photo)) if photo else fit


def noting(summary: Mapping[str, Any], photo: Photo | None) -> Mapping[str, Any]:
    if photo is None:
        return summary
    return {**summary, "scan": dict(photo.about), "warnings": [*summary.get("warnings", ()), *photo.notes]}
