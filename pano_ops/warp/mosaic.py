"""Tiles of a mosaic, and the lazy arrays made of them."""

import operator
import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from pano_ops.arrays import Array, Mask, Size, Window
from pano_ops.warp.lattice import cells_in
from pano_ops.warp.pyramid import Layout
from pano_ops.warp.resample import resample
from pano_ops.warp.view import View


@dataclass(frozen=True)
class Mosaic:
    """Views that share an output grid, a number of bands and a data type."""

    views: tuple[View, ...]
    size: Size
    resampling: str
    exact: bool

    def lazy(self, tile_side: int) -> tuple[da.Array, da.Array]:
        """Values ``(band, row, col)``, and where they are valid. Each task carries only its own views."""
        assert self.views[0].pyramid
        layout, whole = self.views[0].pyramid.source.layout, Window(0, 0, *self.size)
        touching: dict[Window, list[View]] = {block: [] for block in whole.blocks(tile_side, tile_side)}
        for view in self.views:
            for block in view.window.overlap(whole).blocks(tile_side, tile_side):
                touching[block].append(view)
        warp, values, valid = (f"{name}-{uuid.uuid4().hex}" for name in ("warp", "image", "valid"))
        layers: dict[str, dict[Any, Any]] = {warp: {}, values: {}, valid: {}}
        for block, views in touching.items():
            place = (block.top // tile_side, block.left // tile_side)
            task = partial(_tile, views, block.overlap(whole), layout, self.resampling, self.exact)
            layers[warp][warp, *place] = (task,)
            layers[values][values, 0, *place] = (operator.getitem, (warp, *place), 0)
            layers[valid][valid, *place] = (operator.getitem, (warp, *place), 1)

        def array(name: str, chunks: Any, dtype: Any) -> da.Array:
            graph = HighLevelGraph({warp: layers[warp], name: layers[name]}, {warp: set(), name: {warp}})
            return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

        chunks = da.core.normalize_chunks(tile_side, whole.shape)
        return array(values, ((layout.bands,), *chunks), layout.dtype), array(valid, chunks, bool)


def _tile(
    views: list[View], tile: Window, layout: Layout, resampling: str, exact: bool
) -> tuple[Array, Mask]:
    """Each pixel comes from the view that looks at it most squarely."""
    values, valid = np.zeros((layout.bands, *tile.shape), layout.dtype), np.zeros(tile.shape, bool)
    if layout.dtype.kind == "f":
        values[:] = np.nan
    best = np.full(tile.shape, -np.inf, np.float32) if len(views) > 1 else None
    for view in views:
        for cell in cells_in(view, tile, exact=exact, rated=best is not None):
            shared = cell.window.overlap(tile)
            here, there = shared.within(tile), shared.within(cell.window)
            if best is not None:
                quality = cell.quality()[there]
                better = quality > best[here]
                if not better.any():
                    continue
            if (pixels := resample(cell, resampling)) is None:
                continue
            wins = pixels.mask()[there]
            if best is not None:
                wins = wins & better
                np.copyto(best[here], quality, where=wins)
            np.copyto(values[:, *here], pixels.values[:, *there], where=True if wins.all() else wins)
            valid[here] |= wins
    return values, valid
