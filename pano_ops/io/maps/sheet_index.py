"""A GDAL VRT that shows the sheets of a map as one layer."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rasterio.dtypes import dtype_rev, typename_fwd

from pano_ops.arrays import Window
from pano_ops.errors import InputError
from pano_ops.geodesy import crs as crs_
from pano_ops.io.hrefs import href, is_url
from pano_ops.io.maps.tiff import TILE
from pano_ops.io.output import STAMP_KEY, Output
from pano_ops.io.paths import PathLike, StorageError, located
from pano_ops.io.rasters import opened
from pano_ops.io.text.read import read_text
from pano_ops.surfaces.grid import Grid

_STAMP = re.compile(rf'<MDI key="{STAMP_KEY}">(\w+)<')


def claim_index(path: PathLike, overwrite: bool, job: str | None) -> Output:
    """Whatever would stop the index from being written, before any work is done."""
    if located(path).suffix.lower() != ".vrt":
        raise InputError(f"{located(path)}: an index of sheets is a GDAL VRT. End the name in .vrt.")
    return Output.claim(path, overwrite, job, _read_stamp)


def write_index(
    path: PathLike,
    grid: Grid,
    sheets: Sequence[tuple[Path, Window]],
    *,
    overwrite: bool = False,
    job: str | None = None,
) -> Path:
    """Each sheet is a COG that fills its window of ``grid``. Only the first is opened."""
    output = claim_index(path, overwrite, job)
    if not sheets:
        raise InputError(f"{output.path}: there are no sheets to show. Check that the frames lie on the map.")
    root = Element("VRTDataset", rasterXSize=str(grid.size[0]), rasterYSize=str(grid.size[1]))
    if output.stamp:
        SubElement(SubElement(root, "Metadata"), "MDI", key=STAMP_KEY).text = output.stamp
    SubElement(root, "SRS").text = crs_.parse(grid.crs).to_wkt()
    SubElement(root, "GeoTransform").text = ", ".join(repr(float(term)) for term in grid.transform.to_gdal())
    named = [(_name(sheet, output.path.parent), window) for sheet, window in sheets]
    with opened(sheets[0][0]) as first:
        if first.shape != sheets[0][1].shape:
            raise InputError(
                f"{sheets[0][0]}: is not the size of its place in the map. Make the sheet again."
            )
        bands = list(zip(first.dtypes, first.colorinterp, first.nodatavals, strict=True))
    for index, (dtype, colour, nodata) in enumerate(bands, 1):
        band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(index))
        SubElement(band, "ColorInterp").text = colour.name.title()
        if nodata is not None:
            SubElement(band, "NoDataValue").text = repr(nodata)
        _add_sources(band, str(index), named)
    _add_sources(SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte"), "mask,1", named)
    indent(root)
    with output.staged() as staged:
        staged.write_text(tostring(root, encoding="unicode") + "\n", encoding="utf-8")
    return output.path


def _add_sources(band: Element, which: str, sheets: Sequence[tuple[str, Window]]) -> None:
    for name, window in sheets:
        height, width = map(str, window.shape)
        source = SubElement(band, "SimpleSource")
        # A bucket would take "./" for part of the key. GDAL would drop a leading space without it.
        plain = name if name.startswith("./ ") else name.removeprefix("./")
        SubElement(source, "SourceFilename", relativeToVRT=str(int(name.startswith(".")))).text = plain
        SubElement(source, "SourceBand").text = which
        # With these, GDAL opens a sheet only when its pixels are wanted.
        shape = {
            "RasterXSize": width,
            "RasterYSize": height,
            "BlockXSize": str(TILE),
            "BlockYSize": str(TILE),
        }
        SubElement(source, "SourceProperties", shape, DataType=band.attrib["dataType"])
        SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=width, ySize=height)
        SubElement(source, "DstRect", xOff=str(window.left), yOff=str(window.top), xSize=width, ySize=height)


def _name(sheet: Path, folder: Path) -> str:
    name = href(sheet, folder)
    if any(letter < " " or "\ud800" <= letter <= "\udfff" for letter in name):
        raise InputError(f"{str(sheet)!a}: its path has characters that XML cannot hold. Rename it.")
    return name.replace("s3://", "/vsis3/", 1) if is_url(name) else name


def _read_stamp(path: Path) -> str | None:
    try:
        found = _STAMP.search(read_text(path))
    except StorageError:
        raise
    except InputError:
        return None
    return found[1] if found else None
