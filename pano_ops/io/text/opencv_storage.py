"""OpenCV's FileStorage, as XML, YAML or JSON, in plain dicts and lists."""

import re
from collections.abc import Mapping
from typing import Any
from xml.parsers import expat

from pano_ops.errors import InputError
from pano_ops.io.text.read import MB, finite, image_size, parse_json, shown
from pano_ops.io.text.yaml_file import parse_yaml

MOST_XML_BYTES = 16 * MB
_MOST_DEPTH = 40
_MOST_ELEMENTS = 500_000
_SIZES = ("imagesize", "resolution", "imgsize", "framesize", "dim", "size")
_PREFIXES = ("image", "img", "frame", "camera", "")


def recognises(text: str) -> bool:
    return re.search(r"(?m)^%YAML[: ]|<opencv_storage\b|opencv-(nd-)?matrix", text) is not None


def parse(text: str) -> Any:
    """Plain YAML and JSON pass too. A matrix stays a mapping with ``data``; XML's values stay text."""
    if re.search(r'\$base64\$|type_id="binary"|!!binary', text):
        raise InputError("holds its numbers as Base64. Save it without FileStorage's BASE64 flag.")
    if text.lstrip().startswith("<"):
        return _parse_xml(text)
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


def _parse_xml(text: str) -> Any:
    if len(text) > MOST_XML_BYTES:
        raise InputError(f"is over {MOST_XML_BYTES // MB} MB, the limit for XML. Save it with less in it.")
    unclosed: list[tuple[list[tuple[str, Any]], list[str]]] = [([], [])]
    count = 0

    def start(_name: str, _attributes: object) -> None:
        nonlocal count
        count += 1
        if len(unclosed) > _MOST_DEPTH or count > _MOST_ELEMENTS:
            raise InputError(
                f"has more than {_MOST_DEPTH} levels or {_MOST_ELEMENTS:,} elements, the limits for XML. "
                "Check that it is the right file."
            )
        unclosed.append(([], []))

    def end(name: str) -> None:
        children, pieces = unclosed.pop()
        unclosed[-1][0].append((name, _value(children, "".join(pieces))))

    def refuse_doctype(*_: object) -> None:
        # Entities can only be declared there, so none is ever expanded or fetched.
        raise InputError("has a DOCTYPE, which OpenCV never writes and is not read. Remove it.")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: unclosed[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        # The text is decoded already, and a declaration after a blank line would be an error.
        parser.Parse(re.sub(r"<\?xml\s[^>]*>", "", text, count=1), True)
    except expat.ExpatError as error:
        raise InputError(
            f"line {error.lineno} is not valid XML: {expat.ErrorString(error.code)}. "
            "Correct it, or export the file again."
        ) from None
    return unclosed[0][0][0][1]


def _value(children: list[tuple[str, Any]], text: str) -> Any:
    if not children:
        words = [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', text)]
        return words[0] if len(words) == 1 else words
    if all(name == "_" for name, _ in children):
        return [value for _, value in children]
    members: dict[str, Any] = {}
    for name, value in children:
        if name in members:
            raise InputError(f"{shown(name)} is given twice in one element. Keep one.")
        members[name] = value
    return members
