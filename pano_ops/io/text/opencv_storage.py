"""OpenCV's FileStorage, as XML, YAML or JSON, in plain dicts and lists."""

import re
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from pano_ops.errors import InputError
from pano_ops.io.text.read import finite, image_size, parse_json, shown
from pano_ops.io.text.xml_file import parse_xml
from pano_ops.io.text.yaml_file import parse_yaml

_SIZES = ("imagesize", "resolution", "imgsize", "framesize", "dim", "size")
_PREFIXES = ("image", "img", "frame", "camera", "")


def recognises(text: str) -> bool:
    return re.search(r"(?m)^%YAML[: ]|<opencv_storage\b|opencv-(nd-)?matrix", text) is not None


def parse(text: str) -> Any:
    """Plain YAML and JSON pass too. A matrix stays a mapping with ``data``; XML's values stay text."""
    if re.search(r'\$base64\$|type_id="binary"|!!binary', text):
        raise InputError("holds its numbers as Base64. Save it without FileStorage's BASE64 flag.")
    if text.lstrip().startswith("<"):
        return _value(parse_xml(text))
    if text.lstrip().startswith("{"):
        return parse_json(without_comments(text))
    # OpenCV's first line and tags are not YAML. `rostopic echo` ends a message with a document mark.
    text = re.sub(r"(?m)^[ \t]*%YAML.*|!!opencv-[\w-]+", "", text)
    return parse_yaml(text.rstrip().removesuffix("\n---"))


def without_comments(text: str) -> str:
    """JSON without the ``//`` lines that OpenCV writes into it."""
    return re.sub(r"(?m)^[ \t]*//.*", "", text)


def by_plain_key(document: Any) -> dict[str, Any]:
    """Every program spells its keys its own way: cameraMatrix, Camera_Matrix, camera-matrix."""
    items = document.items() if isinstance(document, dict) else ()
    return {plain(key): value for key, value in items}


def plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def numbers(given: Any, name: str) -> list[float]:
    """A matrix, nested lists or one number, row by row."""
    found, waiting = [], [given]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list):
            waiting += reversed(value)
        elif isinstance(value, dict) and "data" in value:
            waiting.append(value["data"])
        else:
            found.append(finite(value, name if value is given else f"a value of {name}"))
    return found


def size_in(entries: Mapping[str, Any]) -> tuple[int, int] | None:
    """The image size among entries by plain key. Zeros mean that the writer did not know it."""
    pairs = [
        (f"{prefix} width and height".strip(), [entries[prefix + "width"], entries[prefix + "height"]])
        for prefix in _PREFIXES
        if {prefix + "width", prefix + "height"} <= entries.keys()
    ]
    for name, given in pairs + [(key, entries[key]) for key in _SIZES if key in entries]:
        if isinstance(given, dict) and "width" in given:
            given = [given["width"], given.get("height")]
        elif isinstance(given, str) and "x" in given:
            given = given.split("x")
        if name == "size" and not isinstance(given, list | dict):
            continue  # of a board's square
        if any(lengths := numbers(given, name)):
            return image_size(lengths, name)
    return None


def _value(element: Element) -> Any:
    if not len(element):
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', element.text or "")]
        return words[0] if len(words) == 1 else words
    if all(child.tag == "_" for child in element):
        return [_value(child) for child in element]
    members: dict[str, Any] = {}
    for child in element:
        if child.tag in members:
            raise InputError(f"{shown(child.tag)} is given twice in one element. Keep one.")
        members[child.tag] = _value(child)
    return members
