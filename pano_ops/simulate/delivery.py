"""A picture as an archive delivers it: on titled film, scanned in overlapping pieces."""

import string
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import tifffile

from pano_ops.arrays import Array, Floats, Size, Window

Reader = Callable[[Window], Array]

_BASE_LEVEL = 8  # unexposed film
_MARGIN_LEVEL = 245  # the scanner's bed beside the film
_BORDER_SHARE = 0.12  # of the picture's height
_OVERLAP_SHARE = 0.1  # of a piece's length
_MOST_TURN_RAD = 0.004
_GRAIN = 1.5
_TILE = (512, 2048)


def write_pieces(
    read: Reader,
    size: Size,
    folder: Path,
    frame_id: str,
    rng: np.random.Generator,
    *,
    count: int = 4,
    wander_px: float = 0.0,
) -> list[Path]:
    """Write ``ID_a.tif`` onwards, lettered from either end. ``read`` gives 2-D uint8 windows of the picture.

    The picture's edges wander across the film by ``wander_px``, from their highest to their lowest.
    """
    film = _Film.around(read, size, frame_id, wander_px)
    return scan_pieces(film.read, film.size, folder, frame_id, rng, count=count, wander_px=wander_px)


def scan_pieces(
    read: Reader,
    size: Size,
    folder: Path,
    frame_id: str,
    rng: np.random.Generator,
    *,
    count: int = 4,
    wander_px: float = 0.0,
) -> list[Path]:
    """As `write_pieces`, of film that has its borders already."""
    folder.mkdir(parents=True, exist_ok=True)
    width, height = size
    length = int(width / (count - (count - 1) * _OVERLAP_SHARE))
    waves = np.sin(np.linspace(0, rng.uniform(1.5, 2.5) * np.pi, 4096) + rng.uniform(0, 2 * np.pi))
    wander = wander_px * ((waves - waves.min()) / np.ptp(waves) - 0.5)
    grain = rng.normal(0, _GRAIN, (2 * _TILE[0], 2 * _TILE[1])).astype(np.float32)
    paths = [folder / f"{frame_id}_{letter}.tif" for letter in string.ascii_lowercase[:count]]
    starts = np.linspace(0, width - length, count)
    for path, start in zip(paths[:: rng.choice([1, -1])], starts, strict=True):
        # However long the piece, the turn must leave the picture on the scanner.
        turn = rng.uniform(-1, 1) * min(_MOST_TURN_RAD, 0.04 * height / length)
        middle = np.array([start + length / 2, height / 2]) + rng.uniform(-1, 1, 2) * 0.008 * height
        scan = _Scan(read, size, wander, (length, height), middle, turn, rng.uniform(0.85, 1.05))
        scan.write(path, grain, rng)
    return paths


@dataclass(frozen=True)
class _Film:
    picture: Reader
    place: Window
    size: Size
    title: Array
    title_place: Window
    margin: int

    @staticmethod
    def around(picture: Reader, size: Size, text: str, wander_px: float) -> "_Film":
        width, height = size
        border = max(round(_BORDER_SHARE * height), 24)
        top, left = border + int(np.ceil(wander_px / 2)), 2 * border
        letters = np.full((32, 22 * len(text)), _BASE_LEVEL, np.uint8)
        cv2.putText(letters, text, (2, 26), cv2.FONT_HERSHEY_SIMPLEX, 1, 220, 2, cv2.LINE_AA)
        scale = 0.4 * border / len(letters)
        title = cv2.resize(letters, None, fx=scale, fy=scale, interpolation=cv2.INTER_LINEAR)
        title_place = Window(0, 0, *title.shape[::-1]).moved(left + width // 3, top - round(0.6 * border))
        place = Window(left, top, left + width, top + height)
        return _Film(picture, place, (width + 2 * left, height + 2 * top), title, title_place, border // 4)

    def read(self, window: Window) -> Array:
        values = np.full(window.shape, _BASE_LEVEL, np.uint8)
        values[max(self.size[1] - self.margin - window.top, 0) :] = _MARGIN_LEVEL
        if (part := window.overlap(self.title_place)).area:
            values[part.within(window)] = self.title[part.within(self.title_place)]
        if (part := window.overlap(self.place)).area:
            values[part.within(window)] = self.picture(part.moved(-self.place.left, -self.place.top))
        return values


@dataclass(frozen=True)
class _Scan:
    """One piece, whose middle lies at ``middle`` on the film."""

    film: Reader
    film_size: Size
    wander: Floats
    size: Size
    middle: Floats
    turn_rad: float
    gain: float

    def write(self, path: Path, grain: Array, rng: np.random.Generator) -> None:
        whole = Window(0, 0, *self.size)
        place = tifffile.imwrite(path, shape=whole.shape, dtype="uint8", rowsperstrip=1, returnoffset=True)
        assert place
        with path.open("r+b") as file:
            file.seek(place[0])
            for band in (block.overlap(whole) for block in whole.blocks(_TILE[0], whole.right)):
                values = np.empty(band.shape, np.uint8)
                for tile in (block.overlap(band) for block in band.blocks(*_TILE)):
                    noise = grain[rng.integers(_TILE[0]) :, rng.integers(_TILE[1]) :]
                    noise = noise[: tile.shape[0], : tile.shape[1]]
                    seen = cv2.addWeighted(self._seen(tile), self.gain, noise, 1, 0, dtype=cv2.CV_8U)
                    values[tile.within(band)] = seen
                file.write(values.data)

    def _seen(self, tile: Window) -> Array:
        cos, sin = np.cos(self.turn_rad), np.sin(self.turn_rad)
        cols = np.arange(tile.left, tile.right) + 0.5 - self.size[0] / 2
        rows = np.arange(tile.top, tile.bottom) + 0.5 - self.size[1] / 2
        # Each film coordinate is a term of the column plus a term of the row.
        along, lean = self.middle[0] + cos * cols - sin * rows.mean(), -sin * (rows - rows.mean())
        stations = np.linspace(0, self.film_size[0], len(self.wander))
        slope = np.interp(along.mean(), stations, np.gradient(self.wander, stations))
        across = self.middle[1] + sin * cols - np.interp(along, stations, self.wander)
        down = cos * rows - slope * lean
        reach = Window.around(
            np.array([along.min() + lean.min(), along.max() + lean.max()]),
            np.array([across.min() + down.min(), across.max() + down.max()]),
            3,
        )
        last_col, last_row = self.film_size[0] - 1, self.film_size[1] - 1
        left, top = min(max(reach.left, 0), last_col), min(max(reach.top, 0), last_row)
        shown = Window(left, top, max(reach.right, 1), max(reach.bottom, 1))
        shown = shown.overlap(Window(0, 0, *self.film_size))
        x = (along - left - 0.5).astype(np.float32) + lean.astype(np.float32)[:, None]
        y = (across + down[0] - top - 0.5).astype(np.float32) + (down - down[0]).astype(np.float32)[:, None]
        film = np.ascontiguousarray(self.film(shown))
        return cv2.remap(film, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
