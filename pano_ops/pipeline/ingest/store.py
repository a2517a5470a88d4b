"""From an image file to a store."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pano_ops.block.cameras import own_camera
from pano_ops.errors import InputError
from pano_ops.footage.clips import ingest_footage
from pano_ops.io.cameras.own import camera_to_dict
from pano_ops.io.footage.read import is_footage
from pano_ops.io.images.identity import identify
from pano_ops.io.outputs.output import Output, spare_inputs
from pano_ops.io.paths import PathLike, existing
from pano_ops.io.rasters.numbers import Numbers
from pano_ops.io.rasters.raster import Raster
from pano_ops.io.stores.image_store import open_dataset, read_stamp, write_store
from pano_ops.io.stores.overview_store import write_overviews
from pano_ops.io.usgs.delivery import is_archive

if TYPE_CHECKING:
    import xarray as xr


def ingest(
    source: PathLike | Sequence[PathLike],
    path: PathLike,
    *,
    stitch: bool = False,
    nodata: float | None = None,
    fps: float | None = None,
    overwrite: bool = False,
    job: str | None = None,
) -> "xr.Dataset":
    """Stream an image into a zarr pyramid at ``path``, with its camera if it has one, and open that lazily.

    With ``stitch``, ``source`` is the pieces of one frame of film in any order, or a single scan, and the
    store holds the straightened picture without its borders. A ``.tgz`` or ``.tar`` of pieces implies it.
    A video, or a folder or pattern of stills at ``fps``, becomes a store with a time coordinate.
    Pixels equal to ``nodata`` in every band are invalid. ``overwrite`` and ``job`` are as in ``write_map``.
    """
    sources = list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    if not sources:
        raise InputError(f"{path}: nothing was given to ingest. Give an image, or the pieces of one.")
    spare_inputs(path, sources)
    is_joined = stitch or any(map(is_archive, sources))
    if not is_joined and len(sources) > 1:
        raise InputError(f"{path}: a store holds one image. Pass stitch=True to join pieces, or give one.")
    if not is_joined and is_footage(sources[0]):
        return ingest_footage(sources[0], path, fps=fps, overwrite=overwrite, job=job)
    return open_dataset(ingest_image(sources, path, is_joined, nodata, overwrite, job))


def ingest_image(
    sources: Sequence[PathLike],
    path: PathLike,
    is_joined: bool,
    nodata: float | None,
    overwrite: bool,
    job: str | None = None,
    numbers: Numbers = (),
) -> Path:
    """Of one image, or of the pieces or the archive of one that ``is_joined``.

    ``numbers`` are what a catalogue says of it. ``nodata`` comes before theirs.
    """
    if nodata is not None:
        numbers = tuple(band._replace(nodata=None) for band in numbers)
    if is_joined:
        from pano_ops.pipeline.ingest.stitch import write_joined  # OpenCV and SciPy are slow to load

        if any((band.scale, band.offset, band.nodata) != (1, 0, numbers[0].nodata) for band in numbers):
            raise InputError(
                f"{sources[0]}: its catalogue gives a scale, an offset or several nodata values, which "
                "joining would lose. Give the pieces without the catalogue."
            )
        files = [existing(piece) for piece in sources]
        output = Output.claim(path, overwrite, job, read_stamp)
        write_joined(files, output, numbers[0].nodata if numbers and nodata is None else nodata)
        return output.path
    raster = Raster.open(sources[0], nodata).with_numbers(numbers)
    output = Output.claim(path, overwrite, job, read_stamp)
    camera = own_camera(raster.path)
    about: dict[str, Any] = {"source": raster.path.name, "camera": camera_to_dict(camera) if camera else None}
    about["scan"] = identify(raster.path).to_record(output.path.parent)
    with output.staged() as staged:
        write_store(raster, staged, output.stamp, **about)
    return output.path


def ingest_overviews(source: PathLike, path: Path, nodata: float | None, overwrite: bool) -> None:
    """Of a scan that is read where it lies."""
    raster, output = Raster.open(source, nodata), Output.claim(path, overwrite, None, read_stamp)
    with output.staged() as staged:
        write_overviews(raster, nodata, path, staged, output.stamp)
