"""GDAL VRTs that show windows of other files."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import ColorInterp, MaskFlags

from pano_ops.arrays import Size, Window
from pano_ops.errors import InputError
from pano_ops.geodesy import crs as crs_
from pano_ops.io.outputs.hrefs import href, is_url
from pano_ops.io.outputs.output import STAMP_KEY
from pano_ops.io.rasters.bands import declared
from pano_ops.io.rasters.gdal import opened
from pano_ops.raster.pyramid import RGB, Band, Layout
from pano_ops.surfaces.grid import Grid

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")
_GDAL_COLOURS = {"Y": "YCbCr_Y", "Cb": "YCbCr_Cb", "Cr": "YCbCr_Cr", "other_ir": "OtherIR"}
_GDAL_PREFIXES = {
    "s3": "/vsis3/",
    "gs": "/vsigs/",
    "az": "/vsiaz/",
    "http": "/vsicurl/http://",
    "https": "/vsicurl/https://",
}


class Part(NamedTuple):
    """The window ``shown`` of a file of ``size``, and its ``place`` in the VRT."""

    file: Path
    size: Size
    shown: Window
    place: Window


def vrt_text(
    parts: Sequence[Part],
    folder: Path,
    metadata: Mapping[str, Mapping[str, str]],
    grid: Grid | None = None,
    overlap: bool = False,
) -> str:
    """``folder`` is where the VRT will lie, and ``metadata`` is by domain. Only the first file is opened."""
    root = _root(grid.size if grid else parts[0].place.shape[::-1], metadata, grid)
    named = [(_name(part.file, folder), part) for part in parts]
    with opened(parts[0].file) as first:
        if first.shape[::-1] != parts[0].size:
            raise InputError(f"{parts[0].file}: is not the size of its place in the map. Make it again.")
        for index, meaning in zip(first.indexes, declared(first, first.indexes), strict=True):
            _add_sources(
                _copy_band(root, first, index, meaning), str(index), named, first.block_shapes[0], overlap
            )
        if grid or first.mask_flag_enums[0] == [MaskFlags.per_dataset]:
            _add_sources(_add_mask(root), "mask,1", named, first.block_shapes[0], overlap)
    return _text(root)


def blank_text(
    layout: Layout, metadata: Mapping[str, str], grid: Grid | None, overviews: Sequence[Path]
) -> str:
    """A map with a mask and no pixels. Its ``overviews`` lie beside the VRT."""
    root = _root(layout.size, {"": metadata}, grid)
    nodata = math.nan if layout.dtype.kind == "f" else None
    for index, meaning in enumerate(layout.each_band(), 1):
        colour = meaning.colour or ("gray" if index == 1 else "undefined")
        band = _add_band(root, index, layout.dtype.name, meaning._replace(colour=colour), nodata)
        for overview in overviews:
            _add_source(band, "Overview", f"./{overview.name}", index)
    _add_mask(root)
    return _text(root)


def store_text(store: Path, layout: Layout, folder: Path, stamp: str) -> str:
    """GDAL opens each level's array from 3.8 on, but takes its y axis to point north. This drops the axes."""
    root, name = _root(layout.size, {"": {STAMP_KEY: stamp}}, None), _name(store, folder)
    colours = dict(enumerate(RGB if layout.is_rgb else ["gray"], 1))
    for index in range(1, layout.bands + 1):
        band = _add_band(root, index, layout.dtype.name, Band(colours.get(index, "")), None)
        _add_source(band, "SimpleSource", f"{name}/image", index)
        for level in range(1, layout.levels):
            _add_source(band, "Overview", f"{name}/{level}/image", index)
    return _text(root)


def _root(size: Sequence[int], metadata: Mapping[str, Mapping[str, str]], grid: Grid | None) -> Element:
    root = Element("VRTDataset", rasterXSize=str(size[0]), rasterYSize=str(size[1]))
    for domain, items in metadata.items():
        group = SubElement(root, "Metadata", {"domain": domain} if domain else {})
        for key, value in items.items():
            SubElement(group, "MDI", key=key).text = value
    if grid:
        SubElement(root, "SRS").text = crs_.parse(grid.crs).to_wkt()
        SubElement(root, "GeoTransform").text = ", ".join(repr(float(n)) for n in grid.transform.to_gdal())
    return root


def _text(root: Element) -> str:
    indent(root)
    return _NOT_XML.sub("?", tostring(root, encoding="unicode")) + "\n"


def _add_rectangles(source: Element, shown: Window, place: Window) -> None:
    for tag, window in (("SrcRect", shown), ("DstRect", place)):
        height, width = map(str, window.shape)
        SubElement(source, tag, xOff=str(window.left), yOff=str(window.top), xSize=width, ySize=height)


def _add_mask(root: Element) -> Element:
    return SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte")


def _add_band(root: Element, index: int, dtype: str, meaning: Band, nodata: float | None) -> Element:
    band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(index))
    texts = {
        "ColorInterp": _GDAL_COLOURS.get(meaning.colour) or meaning.colour.title(),
        "Description": meaning.description,
        "UnitType": meaning.unit,
        "NoDataValue": "" if nodata is None else repr(nodata),
    }
    if meaning.is_scaled:
        texts |= {"Scale": repr(meaning.scale), "Offset": repr(meaning.offset)}
    for tag, text in texts.items():
        if text:
            SubElement(band, tag).text = text
    if meaning.bits:
        SubElement(SubElement(band, "Metadata"), "MDI", key="NBITS").text = str(meaning.bits)
    return band


def _copy_band(root: Element, raster: Any, index: int, meaning: Band) -> Element:
    dtype, colour, nodata = (of[index - 1] for of in (raster.dtypes, raster.colorinterp, raster.nodatavals))
    band = _add_band(root, index, dtype, meaning._replace(colour=colour.name), nodata)
    if colour == ColorInterp.palette:
        table = SubElement(band, "ColorTable")
        for _, entry in sorted(raster.colormap(index).items()):
            SubElement(table, "Entry", {f"c{at}": str(part) for at, part in enumerate(entry, 1)})
    return band


def _add_source(band: Element, tag: str, name: str, which: int | str) -> Element:
    source = SubElement(band, tag)
    # A bucket would take "./" for part of the key. GDAL would drop a leading space without it.
    plain = name if name.startswith("./ ") else name.removeprefix("./")
    SubElement(source, "SourceFilename", relativeToVRT=str(int(name.startswith(".")))).text = plain
    SubElement(source, "SourceBand").text = str(which)
    return source


def _add_sources(
    band: Element, which: str, parts: Sequence[tuple[str, Part]], block: Size, overlap: bool
) -> None:
    for name, part in parts:
        source = _add_source(band, "ComplexSource" if overlap else "SimpleSource", name, which)
        if overlap:  # what one file lacks must not blank out the one before it
            tag, text = ("NODATA", "0") if which.startswith("mask") else ("UseMaskBand", "true")
            SubElement(source, tag).text = text
        # With these, GDAL opens a file only when its pixels are wanted.
        keys = ("RasterXSize", "RasterYSize", "BlockYSize", "BlockXSize")
        known = dict(zip(keys, map(str, (*part.size, *block)), strict=True))
        SubElement(source, "SourceProperties", known, DataType=band.attrib["dataType"])
        _add_rectangles(source, part.shown, part.place)


def _name(file: Path, folder: Path) -> str:
    name = href(file, folder)
    if is_url(file) and name.startswith("../"):  # to a bucket, that is part of the key
        name = str(file.resolve())
    if any(letter < " " or "\ud800" <= letter <= "\udfff" for letter in name):
        raise InputError(f"{str(file)!a}: its path has characters that XML cannot hold. Rename it.")
    if not is_url(name):
        return name
    scheme, _, rest = name.partition("://")
    if scheme not in _GDAL_PREFIXES:
        raise InputError(f"{file}: a VRT cannot refer to a {scheme} address. Copy the file beside the VRT.")
    return _GDAL_PREFIXES[scheme] + rest
