"""Camera models: frozen values of plain NumPy, with no I/O."""

from pano_ops.cameras.contract import Camera
from pano_ops.cameras.fisheye import FisheyeCamera
from pano_ops.cameras.frame import FrameCamera
from pano_ops.cameras.mirror import MirrorCamera
from pano_ops.cameras.optical_bar import OpticalBarCamera
from pano_ops.cameras.panoramic import PanoramicCamera
from pano_ops.cameras.pushbroom import PushbroomCamera
from pano_ops.cameras.rpc import RpcCamera

__all__ = [
    "MODELS",
    "Camera",
    "FisheyeCamera",
    "FrameCamera",
    "MirrorCamera",
    "OpticalBarCamera",
    "PanoramicCamera",
    "PushbroomCamera",
    "RpcCamera",
]

MODELS: dict[str, type[Camera]] = {
    kind.model: kind
    for kind in (
        PanoramicCamera,
        FrameCamera,
        PushbroomCamera,
        RpcCamera,
        FisheyeCamera,
        MirrorCamera,
        OpticalBarCamera,
    )
}
