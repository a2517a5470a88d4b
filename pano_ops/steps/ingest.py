"""From an image file to a store."""

import xarray as xr

from pano_ops.io.camera_json import camera_to_dict
from pano_ops.io.footage import is_footage
from pano_ops.io.output import Output, spare_inputs
from pano_ops.io.paths import PathLike
from pano_ops.io.rasters import Raster
from pano_ops.io.store import open_dataset, read_stamp, write_store
from pano_ops.steps.cameras import own_camera
from pano_ops.steps.footage import ingest_footage


def ingest(
    source: PathLike,
    path: PathLike,
    *,
    nodata: float | None = None,
    fps: float | None = None,
    overwrite: bool = False,
    job: str | None = None,
) -> xr.Dataset:
    """Stream an image into a zarr pyramid at ``path``, with its camera if it has one, and open that lazily.

    A video, or a folder or pattern of stills at ``fps``, becomes a store with a time coordinate.
    Pixels equal to ``nodata`` in every band are invalid. ``overwrite`` and ``job`` are as in ``write_map``.
    """
    spare_inputs(path, [source])
    if is_footage(source):
        return ingest_footage(source, path, fps=fps, overwrite=overwrite, job=job)
    raster = Raster.open(source, nodata)
    output = Output.claim(path, overwrite, job, read_stamp)
    camera = own_camera(raster.path)
    about = {"source": raster.path.name, "camera": camera_to_dict(camera) if camera else None}
    with output.staged() as staged:
        write_store(raster, staged, output.stamp, **about)
    return open_dataset(output.path)
