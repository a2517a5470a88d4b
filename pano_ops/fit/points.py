"""Points as people supply them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pano_ops.arrays import Array, Floats, Mask


@dataclass(frozen=True)
class Points:
    """One row per measurement; NaN for whatever a row does not give.

    ``pixels`` is (col, row). ``ground`` is x and y in ``crs``, and a height in metres in the datum
    ``heights``. Sigmas are in pixels and metres. ``images`` is empty text where no image is named.
    """

    source: str
    crs: str | None
    heights: str | None
    ids: Array
    images: Array
    pixels: Floats
    ground: Floats
    pixel_sigma: Floats
    ground_sigma: Floats
    is_check: Mask

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Array) -> "Points":
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {name: v[rows] for name, v in columns.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)
