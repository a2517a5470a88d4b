"""The job file for frames. docs/jobs.md describes every key."""

from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    model_validator,
)

from pano_ops.block.corners import as_corners, names_a_file
from pano_ops.block.frame import ASSUMED_MODEL, Frame
from pano_ops.block.knowledge import priors_from
from pano_ops.cameras import MODELS
from pano_ops.errors import InputError
from pano_ops.io.products.tiles.service import Service
from pano_ops.io.stac import search
from pano_ops.io.text.read import shown
from pano_ops.settings.block import (
    AdjustSettings,
    BlockSettings,
    CameraSettings,
    CheckSettings,
    GroundSettings,
    PlaceSettings,
)
from pano_ops.settings.maps import DeliverySettings, FileSettings, ImageSettings, MapSettings, StereoSettings
from pano_ops.settings.values import as_list

from .job_parts import File, OneOrMore, Section, beside_job, keys_of

MOST_FRAMES = 20_000


def _switch(value: Any) -> Any:
    return {} if value is True else None if value is False else value


def _period(value: Any) -> Any:
    return "year" if value is True else value or None


def _prior(value: Any) -> Any:
    if not isinstance(value, list):
        return value, 0.0
    return [float("inf") if part == "free" else part for part in value]


def _check_priors(priors: dict[str, tuple[float, float]], info: ValidationInfo) -> Any:
    """Frames may be of several models, so a prior is wrong here only if no model takes it."""

    def takes(model: str, name: str) -> bool:
        with suppress(InputError):
            return bool(priors_from({name: priors[name]}, model))
        return False

    for name, prior in priors.items():
        if not any(takes(model, name) for model in MODELS):
            priors_from({name: prior}, info.data.get("model") or ASSUMED_MODEL)
    return priors


def _corners(given: Any, info: ValidationInfo) -> Any:
    is_file = isinstance(given, str) and names_a_file(given)
    return as_corners(beside_job(given, info) if is_file else given).tolist()


def _delivered(given: Any, info: ValidationInfo) -> "str | search.Search | Service":
    """A download's path, a tile service, or the keys of a catalogue."""
    if service := Service.spelt(given):
        return replace(service, cache=service.cache and beside_job(service.cache, info))
    if not (isinstance(given, dict | str | int) and given):
        raise InputError(
            f"{shown(given)} is neither a path nor a catalogue. Give a file, a folder, or stac keys."
        )
    if isinstance(given, dict):
        places = {key: given[key] for key in ("stac", "record") if isinstance(given.get(key), str)}
        given = given | {key: beside_job(place.strip(), info) for key, place in places.items()}
    else:
        given = beside_job(str(given).strip(), info)
    return search.Search.spelt(given) or given


Delivered = Annotated[Any, AfterValidator(_delivered)]
Priors = Annotated[
    dict[str, Annotated[tuple[float, float], BeforeValidator(_prior)]], AfterValidator(_check_priors)
]


class _MapSection(Section):
    @classmethod
    def _home_of(cls, key: Any) -> str | None:
        homes: dict[str, type[Section]] = {
            "under output": Output,
            "at the top level": Job,
            "in an entry of frames": FrameEntry,
        }
        return next((place for place, section in homes.items() if key in section.model_fields), None)


class _FrameSettings(
    _MapSection,
    keys_of(CameraSettings, priors=Priors),  # type: ignore[misc]
    keys_of(PlaceSettings, without=["corners"]),  # type: ignore[misc]
):
    """Given for all frames at the top of the job, or for one frame in its entry."""

    stitch: bool = False


class FrameEntry(_FrameSettings):
    """With ``pieces``, ``image`` is the first of them."""

    image: File
    pieces: OneOrMore[File] = Field(default=[])
    corners: Annotated[list[list[float]], BeforeValidator(_corners)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _first_piece(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("pieces"):
            if given.get("image"):
                raise InputError("both image and pieces are given. Keep one.")
            return given | {"image": as_list(given["pieces"])[0]}
        return given

    def value(self, name: str) -> Frame:
        place = {key: getattr(self, key) for key in PlaceSettings.declarations()}
        return Frame(self.image, CameraSettings.of(vars(self)), name=name, **place)


class Search(Section):
    """The frames of a STAC catalogue, within an area and between two dates."""

    stac: File
    asset: str | None = None
    bbox: tuple[float, float, float, float] | None = None
    dates: tuple[date | None, date | None] | None = None


Entry = Annotated[
    Annotated[FrameEntry, Tag("(frame)")] | Annotated[Search, Tag("(search)")],
    Discriminator(lambda value: "(search)" if isinstance(value, dict) and "stac" in value else "(frame)"),
]


class Adjust(keys_of(AdjustSettings)):  # type: ignore[misc]
    pass


class Stereo(keys_of(StereoSettings)):  # type: ignore[misc]
    pass


class Output(_MapSection, keys_of(FileSettings), keys_of(MapSettings), keys_of(DeliverySettings)):  # type: ignore[misc]
    path: File = Field(default="out", validate_default=True)
    sheet: int | None = Field(default=None, gt=0)
    epochs: Annotated[Literal["year", "month", "day"] | None, BeforeValidator(_period)] = None


class Job(
    _FrameSettings,
    keys_of(ImageSettings),  # type: ignore[misc]
    keys_of(BlockSettings, reference=OneOrMore[Delivered]),  # type: ignore[misc]
    keys_of(CheckSettings, check=OneOrMore[File]),  # type: ignore[misc]
    keys_of(GroundSettings, dem=OneOrMore[Delivered]),  # type: ignore[misc]
):
    frames: Annotated[OneOrMore[Entry], Field(min_length=1, max_length=MOST_FRAMES)]
    ingest: bool = True
    adjust: Annotated[Adjust | None, BeforeValidator(_switch)] = None
    stereo: Annotated[Stereo | None, BeforeValidator(_switch)] = None
    output: Output = Field(default="out", validate_default=True)

    def adjustment(self, frames: int) -> Adjust | None:
        """Frames that share one file of points are adjusted together, unless the job says otherwise."""
        is_block = self.points and frames > 1 and "adjust" not in self.model_fields_set
        return Adjust() if is_block else self.adjust

    def settled(self, frame: FrameEntry, frames: int) -> FrameEntry:
        """With the job's settings wherever the frame has none of its own."""
        unset = _FrameSettings.model_fields.keys() - frame.model_fields_set
        inherited = {key: getattr(self, key) for key in unset}
        # A frame that says where its camera comes from does not take the job's other source.
        if frame.camera and not frame.points and not self.adjustment(frames):
            inherited.pop("points", None)
        return frame.model_copy(update=inherited)
