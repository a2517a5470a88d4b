"""A GDAL VRT of part of an image, without the image's own georeferencing."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import ColorInterp, MaskFlags

from pano_ops.arrays import Window
from pano_ops.errors import InputError
from pano_ops.io.paths import is_remote, located
from pano_ops.io.rasters import opened

_GDAL_PREFIXES = {
    "s3": "/vsis3/",
    "gs": "/vsigs/",
    "az": "/vsiaz/",
    "http": "/vsicurl/http://",
    "https": "/vsicurl/https://",
}


def vrt_text(image: Path, window: Window, folder: Path, metadata: Mapping[str, Mapping[str, str]]) -> str:
    """``folder`` is where the VRT will lie. ``metadata`` is by domain."""
    height, width = map(str, window.shape)
    name, is_relative = _source_name(image, folder)
    root = Element("VRTDataset", rasterXSize=width, rasterYSize=height)
    for domain, items in metadata.items():
        group = SubElement(root, "Metadata", {"domain": domain} if domain else {})
        for key, value in items.items():
            SubElement(group, "MDI", key=key).text = value

    def add_source(band: Element, which: str) -> None:
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT=str(int(is_relative))).text = name
        SubElement(source, "SourceBand").text = which
        SubElement(source, "SrcRect", xOff=str(window.left), yOff=str(window.top), xSize=width, ySize=height)
        SubElement(source, "DstRect", xOff="0", yOff="0", xSize=width, ySize=height)

    with opened(image) as raster:
        bands = zip(raster.indexes, raster.dtypes, raster.colorinterp, raster.nodatavals, strict=True)
        for index, dtype, colour, nodata in bands:
            band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band=str(index))
            SubElement(band, "ColorInterp").text = colour.name.title()
            if nodata is not None:
                SubElement(band, "NoDataValue").text = repr(nodata)
            if colour == ColorInterp.palette:
                table = SubElement(band, "ColorTable")
                for _, entry in sorted(raster.colormap(index).items()):
                    SubElement(table, "Entry", {f"c{at}": str(part) for at, part in enumerate(entry, 1)})
            add_source(band, str(index))
        if raster.mask_flag_enums[0] == [MaskFlags.per_dataset]:
            add_source(SubElement(SubElement(root, "MaskBand"), "VRTRasterBand", dataType="Byte"), "mask,1")
    indent(root)
    return tostring(root, encoding="unicode") + "\n"


def _source_name(image: Path, folder: Path) -> tuple[str, bool]:
    if is_remote(image):
        scheme, _, rest = str(located(image).resolve()).partition("://")
        if scheme not in _GDAL_PREFIXES:
            raise InputError(f"{image}: a VRT cannot refer to a {scheme} address. Export an .RPB instead.")
        return _GDAL_PREFIXES[scheme] + rest, False
    # Links among the folders are resolved, because the system follows them before it applies "..".
    source = image.parent.resolve() / image.name
    name, is_relative = str(source), False
    if not is_remote(folder):
        with suppress(ValueError):  # on another Windows drive
            name, is_relative = Path(os.path.relpath(source, folder.resolve())).as_posix(), True
    if any(letter < " " or "\ud800" <= letter <= "\udfff" for letter in name):
        raise InputError(f"{str(image)!a}: its path has characters that XML cannot hold. Rename it.")
    return (f"./{name}" if name.startswith(" ") else name), is_relative
