"""RPCs as text: the vendors' ``.RPB`` and ``_RPC.TXT``, and GDAL's metadata."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pano_ops.arrays import Size
from pano_ops.cameras.rpc import RpcCamera
from pano_ops.errors import InputError
from pano_ops.io.text.read import finite, image_size
from pano_ops.io.text.xml_file import parse_xml

_TERMS = 20
_AXIS = "(line|samp|lat|long|height)"
_SCALAR = re.compile(rf"{_AXIS}_?(off|scale)(?:set)?")
_POLYNOMIAL = re.compile(r"(line|samp)_?(num|den)_?coeff?(?:_(\d\d?))?")
_ENTRY = re.compile(r"(?<![\w.])([a-z]\w*)[ \t]*[:=][ \t]*(\s*\([^()=]*\)|[^\n;]*)")
_UNIT = re.compile(r"\s*(pixels?|degrees?|meters?|metres?)$")


def recognises(text: str) -> bool:
    return re.search(r"(?im)^[^\S\n]*(line_off|lineoffset|line_num_coeff_1)\s*[:=]", text) is not None


def parse(text: str, size: Size | None) -> RpcCamera:
    if re.search(r"(?i)specid\s*=\s*\"?RPC00A", text):
        raise InputError("holds RPC00A, whose terms are in another order. Get the RPCs as RPC00B.")
    return from_pairs(_ENTRY.findall(re.sub(r"#.*", "", text.lower().replace("\xa0", " "))), size)


def from_pairs(pairs: Iterable[tuple[str, str]], size: Size | None) -> RpcCamera:
    """From names and values in either vendor's spelling. Other names are passed over."""
    values: dict[str, float] = {}
    for name, value in _numbers((key.lower(), value) for key, value in pairs):
        if values.setdefault(name, value) != value:
            raise InputError(f"{name.upper()} is given twice. Keep one image's RPCs in the file.")
    named: dict[str, Any] = dict(values)
    for name in (f"{axis}_{part}_coeff" for axis in ("line", "samp") for part in ("num", "den")):
        terms = [f"{name}_{number}" for number in range(1, _TERMS + 1)]
        if lacking := [term for term in terms if term not in values]:
            raise InputError(f"the RPCs lack {lacking[0].upper()}. Get the complete file.")
        if f"{name}_{_TERMS + 1}" in values:
            raise InputError(f"{name.upper()} has more than {_TERMS} terms. Get an undamaged file.")
        named[name] = [values[term] for term in terms]
    return RpcCamera.from_coefficients(named, size)


def from_tags(tags: Mapping[str, str], size: Size) -> RpcCamera | None:
    """From GDAL's RPC metadata, which keeps the spelling of the file that it came from."""
    return parse("\n".join(f"{name}: {value}" for name, value in tags.items()), size) if tags else None


def from_vrt(text: str) -> RpcCamera | None:
    """Read without GDAL, which may open the VRT's sources, and those may be remote."""
    root = parse_xml(text)
    items = root.iterfind("Metadata[@domain='RPC']/MDI")
    tags = {item.get("key", ""): " ".join((item.text or "").split()) for item in items}
    return from_tags(tags, image_size([root.get("rasterXSize"), root.get("rasterYSize")], "its size"))


def cropped(camera: RpcCamera, left: float, top: float, size: Size) -> RpcCamera:
    """Uncorrected RPCs, for the part of their picture that starts at a column and row."""
    sample, line, *ground = camera.offsets
    return replace(camera, size=size, offsets=(sample - left, line - top, *ground))


def _numbers(pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, float]]:
    """Every value by itself, with the terms of a list numbered as ``_RPC.TXT`` does."""
    for key, value in pairs:
        if found := _SCALAR.fullmatch(key):
            yield f"{found[1]}_{found[2]}", finite(_UNIT.sub("", value.strip()), key.upper())
        elif found := _POLYNOMIAL.fullmatch(key):
            name = f"{found[1]}_{found[2]}_coeff"
            if found[3]:
                yield f"{name}_{int(found[3])}", finite(value.strip(), key.upper())
            else:
                for number, term in enumerate(re.findall(r"[^\s,()]+", value), 1):
                    yield f"{name}_{number}", finite(term, f"term {number} of {key.upper()}")
