"""The ground as a user gives it: a DEM or one height."""

import math
from dataclasses import dataclass, field

from pano_ops.errors import InputError
from pano_ops.io.dem import Dem, DemPaths
from pano_ops.surfaces.terrain import DemTerrain, FlatTerrain, Terrain


@dataclass(frozen=True)
class Ground:
    dem: DemPaths | None
    height: float | None
    dem_heights: str | None = None
    dem_units: str | None = None
    _opened: dict[tuple[str | None, bool], Dem] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dem and self.height is not None:
            raise InputError("both a DEM and a height are given. Keep one of --dem and --height.")
        if self.height is not None and not math.isfinite(self.height):
            raise InputError(f"--height is {self.height}. Give a number of metres.")

    @property
    def is_given(self) -> bool:
        return bool(self.dem) or self.height is not None

    def terrain(self, datum: str | None, *, fill: bool = True) -> Terrain:
        """With heights in a camera's datum."""
        if self.dem:
            return DemTerrain(self.open_dem(datum, fill=fill))
        if self.height is None:
            raise InputError(
                "the ground's height is needed. Give --dem FILE, or --height METRES if it is flat."
            )
        return FlatTerrain(float(self.height))

    def open_dem(self, datum: str | None, *, fill: bool = True) -> Dem:
        assert self.dem
        if (datum, fill) not in self._opened:
            self._opened[datum, fill] = Dem.open(
                self.dem, datum, datum=self.dem_heights, units=self.dem_units, fill=fill
            )
        return self._opened[datum, fill]
