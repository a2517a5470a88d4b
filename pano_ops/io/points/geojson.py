"""Points as GeoJSON features, with pixels in orthority's ``ji`` or in ``col`` and ``row``."""

import math
from typing import Any

import numpy as np

from pano_ops.errors import InputError, blaming
from pano_ops.fit.points import Points
from pano_ops.geodesy.crs import WGS84
from pano_ops.io.points.common import assemble
from pano_ops.io.text.lines import MOST_ROWS
from pano_ops.io.text.read import finite, finite_list, shown


def features(document: Any) -> list[dict[str, Any]]:
    """The features of a collection, each with a dict of ``properties`` whose names are lower-case."""
    found = document.get("features") if isinstance(document, dict) else None
    if isinstance(document, dict) and document.get("type") == "Feature":
        found = [document]
    if not isinstance(found, list):
        raise InputError("is JSON, but not a GeoJSON FeatureCollection. Check that it is the right file.")
    if len(found) > MOST_ROWS:
        raise InputError(f"has more than {MOST_ROWS:,} features, which is the limit. Split it.")
    for number, feature in enumerate(found, 1):
        if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
            raise InputError(f"feature {number} is {shown(feature)}, not a GeoJSON feature. Export it again.")
        properties = feature.get("properties") or {}
        feature["properties"] = {name.strip().lower(): value for name, value in properties.items()}
    return found


def parse(source: str, document: Any, crs: str | None) -> Points:
    ids, images, roles, pixels, places = [], [], [], [], []
    for number, feature in enumerate(features(document), 1):
        properties = feature["properties"]
        ids.append(_first_text(properties.get("id"), feature.get("id"), properties.get("name")))
        images.append(_first_text(properties.get("filename"), properties.get("image")))
        roles.append(_first_text(properties.get("role")).lower())
        with blaming(f"feature {number}"):
            pixels.append(_pixel(properties))
            places.append(_place(feature.get("geometry"), properties))
    ground = np.reshape(places, (-1, 3))
    # GeoJSON is in WGS 84 by definition, but map coordinates get written into it all the same.
    is_projected = np.sum(np.abs(ground[:, :2]).max(axis=1) > 360) > len(ground) / 2
    return assemble(
        source,
        _declared_crs(document) or (crs if is_projected else WGS84),
        ids=ids,
        images=images,
        pixels=np.reshape(pixels, (-1, 2)),
        ground=ground,
        is_check=np.array([role.startswith("check") for role in roles], bool),
    )


def _first_text(*values: Any) -> str:
    return next((str(value).strip() for value in values if value is not None), "")


def _pixel(properties: dict[str, Any]) -> list[float]:
    if properties.get("ji") is not None:
        return [value + 0.5 for value in finite_list(properties["ji"], "ji", 2)]
    if properties.get("col") is None and properties.get("row") is None:
        return [math.nan, math.nan]
    return [finite(properties.get(name), name) for name in ("col", "row")]


def _place(geometry: Any, properties: dict[str, Any]) -> list[float]:
    if geometry is None:
        return [math.nan] * 3
    kind = geometry.get("type") if isinstance(geometry, dict) else geometry
    if not isinstance(geometry, dict) or kind != "Point":
        raise InputError(f"its geometry is {shown(kind)}. Give a layer of single points.")
    place = finite_list(geometry.get("coordinates"), "coordinates", 2, 3)
    if len(place) == 2:
        place.append(math.nan if properties.get("z") is None else finite(properties["z"], "z"))
    return place


def _declared_crs(document: dict[str, Any]) -> str | None:
    match document.get("crs"):
        case None:
            return None
        case {"properties": {"name": str(name)}} | str(name):
            return WGS84 if name.endswith("CRS84") else name
        case other:
            raise InputError(f"its crs member is {shown(other)}. Give the CRS by name, or remove the member.")
