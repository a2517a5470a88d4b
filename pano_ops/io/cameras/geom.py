"""RPCs in an OSSIM keyword list, ``.geom``, as the Orfeo ToolBox writes beside its images."""

import re
from collections.abc import Mapping
from dataclasses import replace

from pano_ops.arrays import Size
from pano_ops.cameras.rpc import RpcCamera
from pano_ops.errors import InputError
from pano_ops.io.cameras import keywords
from pano_ops.io.text.read import finite, image_size, shown

# Where each of RPC00B's terms stands in the file's order.
_ORDERS = {"A": (0, 1, 2, 3, 4, 5, 6, 8, 9, 10, 7, 11, 14, 17, 12, 15, 18, 13, 16, 19), "B": tuple(range(20))}
_PREFIX = re.compile(r"^(image\d+\.)?(geometry\.)?(projection\.)?")
_WANTED = re.compile(
    r"\w+_(off|scale|coeff_\d\d)|polynomial_format|number_(samples|lines)|current_adjustment|adjustment_.+"
)
_POLYNOMIALS = ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff")


def recognises(text: str) -> bool:
    pattern = r"(?im)^[^\S\n]*[\w.]*(line_num_coeff_00[^\S\n]*:|type[^\S\n]*:[^\S\n]*ossim)"
    return re.search(pattern, text) is not None


def has_rpcs(text: str) -> bool:
    return "_num_coeff_" in text.lower()


def parse(text: str) -> tuple[RpcCamera, Size | None]:
    """The whole scene's camera, and the scene's size if the file gives it."""
    if not has_rpcs(text):
        raise InputError("is an OSSIM .geom file without RPCs. Give the RPCs that came with the image.")
    pairs = ((_PREFIX.sub("", key), value) for key, value in keywords.entries(text, ":"))
    given = keywords.unique((key, value) for key, value in pairs if _WANTED.fullmatch(key))
    if (order := _ORDERS.get(given.get("polynomial_format", "").upper())) is None:
        raise InputError(
            f"polynomial_format is {shown(given.get('polynomial_format'))}, and an OSSIM .geom file needs "
            "A or B there for the order of its terms. Get the complete file."
        )
    _refuse_adjustments(given)
    named: dict[str, object] = {
        key: finite(value, key) for key, value in given.items() if re.fullmatch(r"\w+_(off|scale)", key)
    }
    for name in _POLYNOMIALS:
        keys = [f"{name}_{place:02}" for place in order]
        if lacking := [key for key in keys if key not in given]:
            raise InputError(f"the RPCs lack {lacking[0]}. Get the complete file.")
        named[name] = [finite(given[key], key) for key in keys]
    camera = RpcCamera.from_coefficients(named, None)
    sides = [finite(given.get(key, 0), key) for key in ("number_samples", "number_lines")]
    size = image_size(sides, "number_samples and number_lines") if all(sides) else None
    return replace(camera, size=size or camera.size), size


def _refuse_adjustments(given: Mapping[str, str]) -> None:
    """OSSIM would apply them on top of the RPCs."""
    current = f"adjustment_{given.get('current_adjustment', '0')}."
    for key, value in given.items():
        if key.startswith(current) and key.endswith((".parameter", ".center")) and finite(value, key):
            raise InputError(
                f"{key} is {value}, and OSSIM's adjustments are not read. "
                "Set it to 0, and correct the RPCs with `pano fit --model rpc`."
            )
