"""RPCs as vendors write them: ``.RPB`` and ``_RPC.TXT``. Both come out under GDAL's lower-case names."""

import re
from collections.abc import Iterator
from typing import Any

from pano_ops.errors import InputError
from pano_ops.io.text import finite

_TERMS = 20
_AXIS = "(line|samp|lat|long|height)"
_SCALAR = re.compile(rf"{_AXIS}_?(off|scale)(?:set)?")
_POLYNOMIAL = re.compile(r"(line|samp)_?(num|den)_?coeff?(?:_(\d\d?))?")
_ENTRY = re.compile(r"(?<![\w.])([a-z]\w*)[ \t]*[:=][ \t]*(\s*\([^()=]*\)|[^\n;]*)")
_UNIT = re.compile(r"\s*(pixels?|degrees?|meters?|metres?)$")


def recognises(text: str) -> bool:
    return re.search(r"(?im)^[^\S\n]*(line_off|lineoffset|line_num_coeff_1)\s*[:=]", text) is not None and (
        # orthority's YAML uses the same names, under this key.
        re.search(r"(?m)^[^\S\n]*rpc\s*:", text) is None
    )


def parse(text: str) -> dict[str, Any]:
    if re.search(r"(?i)specid\s*=\s*\"?RPC00A", text):
        raise InputError("holds RPC00A, whose terms are in another order. Get the RPCs as RPC00B.")
    values: dict[str, float] = {}
    for name, value in _numbers(text):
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
    return named


def _numbers(text: str) -> Iterator[tuple[str, float]]:
    """Every value by itself, with the terms of a list numbered as ``_RPC.TXT`` does."""
    for key, value in _ENTRY.findall(re.sub(r"#.*", "", text.lower().replace("\xa0", " "))):
        if found := _SCALAR.fullmatch(key):
            yield f"{found[1]}_{found[2]}", finite(_UNIT.sub("", value.strip()), key.upper())
        elif found := _POLYNOMIAL.fullmatch(key):
            name = f"{found[1]}_{found[2]}_coeff"
            if found[3]:
                yield f"{name}_{int(found[3])}", finite(value.strip(), key.upper())
            else:
                for number, term in enumerate(re.findall(r"[^\s,()]+", value), 1):
                    yield f"{name}_{number}", finite(term, f"term {number} of {key.upper()}")
