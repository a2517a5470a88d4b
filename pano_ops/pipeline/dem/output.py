"""The files that a DEM takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pano_ops.block.context import Context
from pano_ops.io.maps.codecs import require_codec
from pano_ops.io.maps.heights import beside, layer_files
from pano_ops.io.maps.write import claim_map
from pano_ops.io.outputs.output import spare_inputs


@dataclass(frozen=True)
class DemOutput:
    """With ``is_mapped_on``, a copy without gaps is written too, which stays true to the cameras."""

    path: Path
    compress: str
    is_mapped_on: bool = False

    @property
    def filled(self) -> Path:
        return beside(self.path, "filled")

    def list_files(self, has_difference: bool = True) -> list[Path]:
        others = [beside(self.path, "difference")] * has_difference + [self.filled] * self.is_mapped_on
        return [*layer_files(self.path), *others]

    def claim(self, context: Context, images: Sequence[str]) -> None:
        """Raise whatever would stop the files from being written, before any work is done."""
        require_codec(self.path, self.compress, 1, "float32")
        for file in self.list_files():
            spare_inputs(file, [*images, *context.source_paths])
            claim_map(file, self.compress, context.overwrite, context.identity)
