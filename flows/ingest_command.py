"""``pano ingest``."""

from typing import Annotated

from typer import Argument, Context, Option

import pano_ops

from . import console
from .options import Fps, Nodata, Overwrite, this_job


def ingest(
    context: Context,
    sources: Annotated[list[str], Argument(metavar="SRC...", help="Images, videos or folders of frames.")],
    output: Annotated[
        str, Option("--output", "-o", metavar="OUT.zarr", help="The store; for several sources, a folder.")
    ],
    nodata: Nodata = None,
    fps: Fps = None,
    overwrite: Overwrite = False,
) -> None:
    """Stream images and footage into chunked zarr stores."""
    from pano_ops.io.paths import distinct_stems, located

    stores = [located(output) / f"{stem}.zarr" for stem in distinct_stems(sources)]
    for source, store in zip(sources, stores if len(sources) > 1 else [located(output)], strict=True):
        pano_ops.ingest(source, store, nodata=nodata, fps=fps, overwrite=overwrite, job=this_job(context))
        console.say(str(store))
