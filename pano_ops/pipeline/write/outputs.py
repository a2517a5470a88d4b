"""The files that a command or a job asks for."""

import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from pano_ops.block.context import Context
from pano_ops.errors import InputError
from pano_ops.io.maps.codecs import is_lossy, require_codec
from pano_ops.io.maps.sheet_index import claim_index
from pano_ops.io.maps.write import claim_map, is_zarr
from pano_ops.io.outputs.output import spare_inputs
from pano_ops.io.outputs.report_file import claim_web_page
from pano_ops.io.paths import PathLike, matching_in
from pano_ops.io.polygons import Polygons
from pano_ops.mosaic.plan import TILE
from pano_ops.pipeline.dem.output import DemOutput
from pano_ops.raster.pyramid import Layout
from pano_ops.spelling import Setting

if TYPE_CHECKING:
    from pano_ops.pipeline.check.survey import Survey

_LARGEST_FILE_PX = 10**10
_SHEET_SIDE = 16_384

Span = tuple[datetime | None, datetime | None]  # when a frame was taken; the end only of a month or a year


@dataclass(frozen=True)
class MapOutput:
    """A job's other outputs lie beside the map, and their names start with ``prefix``.

    A command writes the ``expected_error`` if that is asked for, and a job wherever a camera states it.
    """

    path: Path
    compress: str
    expected_error: bool = False
    sheet: int | None = None
    prefix: str = ""
    times: Mapping[str, Span] = field(default_factory=dict)
    sheets: PathLike | None = None
    orthos: bool = False
    web: bool = False
    check: "Survey | None" = None

    def __post_init__(self) -> None:
        if self.sheets and (self.sheet or is_zarr(self.path)):
            other = "`output.sheet`" if self.sheet else "a zarr map"
            raise InputError(f"{Setting('output.sheets')} cannot go with {other}. Keep one.")

    def of_epoch(self, name: str) -> "MapOutput":
        return replace(self, path=self.path.with_name(f"{self.path.stem}_{name}{self.path.suffix}"))

    def list_earlier(self, job: str) -> list["MapOutput"]:
        """Return itself, and the output of each epoch whose map or index this job has left there."""
        named = re.compile(
            rf"{re.escape(self.path.stem)}_(\d{{4}}(?:-\d\d){{0,2}})(?:{self.path.suffix}|\.vrt)"
        )
        found = (
            named.fullmatch(path.name)
            for path in matching_in(self.path.parent, f"{glob.escape(self.path.stem)}_*")
        )
        epochs = map(self.of_epoch, sorted({one[1] for one in found if one}))
        return [
            self,
            *(
                one
                for one in epochs
                if claim_map(one.path, "none", True, job).is_own()
                or claim_index(one.index, True, job).is_own()
            ),
        ]

    def beside(self, name: str) -> Path:
        return self.path.with_name(self.prefix + name)

    @property
    def index(self) -> Path:
        return self.path.with_suffix(".vrt")

    @property
    def sheets_folder(self) -> Path:
        return self.sheets_folders[bool(self.sheets)]

    @property
    def sheets_folders(self) -> tuple[Path, Path]:
        """Those of our own sheets, and of a client's."""
        return self.path.with_name(f"{self.path.stem}.sheets"), self.path.with_name(self.path.stem)

    @property
    def orthos_folder(self) -> Path:
        return self.beside("orthos")

    @property
    def web_folder(self) -> Path:
        return self.beside("web")

    @property
    def vectors(self) -> Path:
        return self.beside("frames.gpkg")

    @property
    def error(self) -> Path:
        return self.path.with_suffix(".error.tif")

    @property
    def accuracy(self) -> Path:
        return self.beside("accuracy.json")

    @property
    def catalogue(self) -> Path:
        return self.beside("stac")

    @property
    def report(self) -> Path:
        return self.beside("report.html")

    @property
    def dem(self) -> DemOutput:
        compress = "deflate" if is_lossy(self.compress) else self.compress
        return DemOutput(self.beside("dem.tif"), compress, is_mapped_on=True)

    def claim(self, context: Context, images: Sequence[str]) -> None:
        """Raise whatever would stop the map from being written, before any work is done."""
        spare_inputs(self.path, [*images, *context.source_paths])
        claim_map(self.path, self.compress, context.overwrite, context.identity)
        if self.sheets:
            Polygons.read(self.sheets).require_file_names()
        if self.web:
            claim_web_page(self.web_folder, context.overwrite, context.identity)

    def require_pixels(self, image: object, layout: Layout | None) -> None:
        """Refuse an image whose pixels the GeoTIFFs could not hold."""
        if layout and (self.orthos or not is_zarr(self.path)):
            require_codec(image, self.compress, layout.bands, layout.dtype)

    def choose_sheet_side(self, pixels: float) -> int | None:
        """Return None for a job's map that goes in one file."""
        if is_zarr(self.path):
            return None
        usual = _SHEET_SIDE if pixels > _LARGEST_FILE_PX else None
        return -(-self.sheet // TILE) * TILE if self.sheet else usual
