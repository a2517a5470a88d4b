"""What all of a block's tasks share: its cache, its ground and its reference."""

import os
import uuid
from dataclasses import dataclass, field
from pathlib import Path

from pano_ops.block.cache import Cache, key_of
from pano_ops.block.ground import Ground
from pano_ops.geodesy.area import Area
from pano_ops.io.paths import PathLike
from pano_ops.io.products.source import Source, paths_among
from pano_ops.io.rasters.sidecars import input_fingerprint


@dataclass(frozen=True)
class Context:
    """A job has a ``folder`` for its stores and cameras, and marks its outputs with its ``identity``.

    A command's temporary block has neither. ``ground_key`` and ``reference_key`` stand for their files as
    they now are. ``run`` tells one run from the next, for a worker that serves both.
    """

    ground: Ground = field(compare=False)
    reference: Source | None = field(default=None, compare=False)
    cache: Cache = field(default_factory=Cache)
    folder: Path | None = None
    identity: str = ""
    overwrite: bool = False
    nodata: float | None = None
    trim: tuple[int, ...] = (0,)
    ingest: bool = False
    ground_key: str = ""
    reference_key: str = ""
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def is_stored(self) -> bool:
        return self.folder is not None

    @property
    def frames_folder(self) -> Path:
        assert self.folder
        return self.folder

    @property
    def source_paths(self) -> list[PathLike]:
        """The files and folders of the DEM and the reference."""
        return [*paths_among(self.ground.source), *paths_among(self.reference)]

    def items_near(self, area: Area | None, *, with_reference: bool = False) -> list[str]:
        """Return what the catalogues have there. Unlike files, that is known only place by place."""
        sources = (self.ground.source, self.reference if with_reference else None)
        return [version for source in sources if source for version in source.versions(area)]

    def camera_file(self, name: str) -> Path:
        return self.frames_folder / f"{name}.camera.json"


def key_of_ground(ground: Ground) -> str:
    stated = (ground.height, ground.dem_heights, ground.dem_units, ground.dem_accuracy)
    geoid = [input_fingerprint(grid)] if os.path.isfile(grid := ground.dem_heights or "") else []
    return key_of("ground", ground.source.fingerprints() if ground.source else [], stated, *geoid)


def key_of_reference(reference: Source | None) -> str:
    return key_of("reference", reference.fingerprints() if reference else [])
