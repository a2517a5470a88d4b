"""RPCs in Airbus's DIMAP XML: version 2 for Pléiades and SPOT 6 and 7, version 3 for Pléiades Neo."""

import re
from xml.etree.ElementTree import Element

from pano_ops.cameras.rpc import RpcCamera
from pano_ops.errors import InputError
from pano_ops.io.cameras import rpc_files
from pano_ops.io.text.xml_file import parse_xml

# The file also holds the model from image to ground, under the same coefficient names.
_TO_IMAGE = ("Inverse_Model", "GroundtoImage_Values")


def recognises(text: str) -> bool:
    return re.search(r"<(\w+:)?(PHR_)?Dimap_Document\b", text) is not None


def parse(text: str) -> RpcCamera:
    """The whole scene's camera."""
    root = parse_xml(text)
    if any((kind.text or "").strip() == "RPC00A" for kind in root.iter("RESOURCE_ID")):
        raise InputError("holds RPC00A, whose terms are in another order. Get the RPCs as RPC00B.")
    is_neo = root.findtext(".//METADATA_PROFILE", "").strip().startswith("PNEO")
    cameras = {_camera(model, is_neo) for model in root.iter("Global_RFM")}
    if not cameras:
        raise InputError("is a DIMAP file without RPCs. Give the RPC_*.XML of the same delivery.")
    if len(cameras) > 1:
        raise InputError("holds several different sets of RPCs. Keep the Global_RFM of this image.")
    return cameras.pop()


def _camera(model: Element, is_neo: bool) -> RpcCamera:
    found = [part for part in model if part.tag in _TO_IMAGE]
    if len(found) != 1:
        raise InputError(
            f"needs one {' or '.join(_TO_IMAGE)}, as in DIMAP 2 and 3. Give the RPC_*.XML as delivered."
        )
    items = [*found[0], *model.iterfind("RFM_Validity/*")]
    camera = rpc_files.from_pairs(((item.tag, item.text or "") for item in items), None)
    # Version 2 calls the first pixel's centre (1, 1); version 3 calls it (0, 0), as RPC00B does.
    first = 0 if is_neo or found[0].tag == "GroundtoImage_Values" else 1
    return rpc_files.cropped(camera, first, first, camera.size)
