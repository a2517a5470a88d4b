"""A map's files, written straight from a painter: one file, a client's sheets, and each frame's own map."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pano_ops.arrays import Window
from pano_ops.block.block import Block
from pano_ops.block.cache import key_of
from pano_ops.block.context import Context
from pano_ops.io.maps.sheet_index import claim_index, write_index
from pano_ops.io.maps.write import claim_map, files_of, is_zarr, write_feed
from pano_ops.io.paths import distinct_stems, fingerprint
from pano_ops.mosaic.plan import TILE
from pano_ops.mosaic.tile import Style
from pano_ops.mosaic.tiling import Painter, streamed
from pano_ops.pipeline.mosaic.part import Part
from pano_ops.pipeline.write.outputs import MapOutput
from pano_ops.pipeline.write.sheet_layout import join_windows, read_cuts


def write_part(part: Part, painter: Painter, names: Sequence[str], path: Path, compress: str) -> Path:
    """Write one GeoTIFF or zarr store, whose sources count the images in ``names``."""
    output = claim_map(path, compress, part.context.overwrite, part.context.identity)
    feed = streamed(painter, part.window, TILE, from_corner=is_zarr(path))
    legend = names if part.canvas.style.sources else None
    return write_feed(output, part.grid, part.layout, legend, feed, compress)


def write_named_sheets(
    whole: Part, painter: Painter, names: Sequence[str], output: MapOutput, places: Sequence[Window]
) -> Path:
    """Write the client's sheets that meet any of the frames' ``places``, and return their index."""
    assert output.sheets
    context, mapped = whole.context, join_windows(places, whole.canvas.clip)
    cuts = read_cuts(output.sheets, whole.canvas.grid, whole.window, mapped)
    paths = [output.sheets_folder / f"{cut.name}.tif" for cut in cuts]
    claim_index(output.index, context.overwrite, context.identity)
    for path in paths:
        claim_map(path, output.compress, context.overwrite, context.identity)
    for cut, path in zip(cuts, paths, strict=True):
        write_part(replace(whole, window=cut.window), cut.paint_with(painter), names, path, output.compress)
    contents = key_of("sheets", list(map(fingerprint, paths)))
    return index_sheets(whole, output, contents, list(zip(paths, (cut.window for cut in cuts), strict=True)))


def index_sheets(
    whole: Part, output: MapOutput, contents: str, sheets: Sequence[tuple[Path, Window]]
) -> Path:
    """Write the VRT of sheets, whose windows are in the canvas."""
    return write_index(
        output.index,
        whole.grid,
        [(path, own.moved(-whole.window.left, -whole.window.top)) for path, own in sheets],
        overlap=bool(output.sheets),
        contents=contents,
        overwrite=whole.context.overwrite,
        job=whole.context.identity,
    )


def write_orthos(block: Block, wholes: Sequence[Part], output: MapOutput) -> list[Path]:
    """Write each frame's own map, on the mosaic's grid and with its own tones."""
    parts = [part for whole in wholes for part in whole.split_frames()]
    names = [one.frame.name for part in parts for one in part.frames.values()]
    stems = names if block.context.is_stored else distinct_stems(names)
    items = [(part, output.orthos_folder / f"{stem}.tif") for part, stem in zip(parts, stems, strict=True)]
    write = partial(_write_ortho, block.context, output.compress)
    if block.context.is_stored:
        block.pieces.update(block.executor.map(write, items, "Writing orthos"))
    else:
        list(map(write, items))
    return [path for _, path in items]


def _write_ortho(context: Context, compress: str, item: tuple[Part, Path]) -> str:
    (part, path), style = item, item[0].canvas.style
    ((_, placed),) = part.frames.items()
    canvas = replace(part.canvas, style=Style(style.resampling, style.exact, hidden=style.hidden))
    part = replace(part, canvas=canvas, layout=placed.frame.layout)

    def paint(window: Window) -> Any:
        return partial(part.crop(window).paint, ())

    write = partial(write_part, part, paint, (), path, compress)
    rests_on = (placed.frame.key, canvas.key, canvas.style, canvas.clip and canvas.clip.key, part.window)
    key = key_of("made", *rests_on, compress, path.name)
    context.cache.make(key, files_of(path, part.grid.crs, False), write) if context.is_stored else write()
    return key
