"""The job file. docs/jobs.md describes every key."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from pano_ops.errors import InputError, blaming, unknown
from pano_ops.io.paths import PathLike, local
from pano_ops.io.text import shown
from pano_ops.io.yaml_file import read_yaml

_MOST_FRAMES = 10_000


def _beside_job(text: str, info: ValidationInfo) -> str:
    assert info.context
    path = info.context["folder"] / local(text)
    from_windows = info.context["folder"] / text.replace("\\", "/")
    return str(from_windows if from_windows.exists() and not path.exists() else path)


def _preset(text: str, info: ValidationInfo) -> str:
    return _beside_job(text, info) if text.lower().endswith((".yaml", ".yml")) else text


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


File = Annotated[str, Field(min_length=1), AfterValidator(_beside_job)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, str) and (only := cls._shorthand()):
            return {only: given}
        if not isinstance(given, dict):
            raise InputError(f"{shown(given)} is not a set of keys. Write lines of key: value.")
        for key in given:
            if key not in cls.model_fields:
                raise _unknown_key(key, cls)
        return {key: value for key, value in given.items() if value is not None}

    @classmethod
    def _shorthand(cls) -> str | None:
        """The key that a bare text stands for."""
        return next((key for key in ("image", "path") if key in cls.model_fields), None)


class _FrameSettings(_Section):
    """Given for all frames at the top of the job, or for one frame in its entry."""

    points: File | None = None
    camera: File | None = None
    poses: File | None = None
    model: str | None = None
    preset: Annotated[str, AfterValidator(_preset)] | None = None
    pixel_size: Positive | None = None
    focal_length: Positive | None = None
    priors: dict[str, Annotated[tuple[float, float], BeforeValidator(lambda value: _prior(value))]] = {}
    crs: str | None = None


class Frame(_FrameSettings):
    image: File


class MapSettings(_Section):
    path: File = Field(default="out", validate_default=True)
    crs: str | None = None
    res: Positive | None = None
    bounds: tuple[float, float, float, float] | None = None
    resampling: str = "bilinear"
    compress: str = "deflate"
    exact: bool = False


class Job(_FrameSettings):
    frames: Annotated[list[Frame], BeforeValidator(_as_list), Field(min_length=1, max_length=_MOST_FRAMES)]
    dem: Annotated[list[File], BeforeValidator(_as_list)] | None = None
    height: float | None = None
    dem_heights: str | None = None
    dem_units: str | None = None
    nodata: float | None = None
    trim: Annotated[list[int], BeforeValidator(_as_list)] = [0]
    ingest: bool = True
    output: MapSettings = Field(default="out", validate_default=True)

    def settled_frames(self) -> list[Frame]:
        """With the job's settings wherever a frame has none of its own."""
        shared = {key: getattr(self, key) for key in _FrameSettings.model_fields}
        settled = []
        for frame in self.frames:
            inherited = {key: value for key, value in shared.items() if key not in frame.model_fields_set}
            # A frame that says where its camera comes from does not take the job's other source.
            if frame.camera and not frame.points:
                inherited.pop("points", None)
            settled.append(frame.model_copy(update=inherited))
        return settled


def read_job(path: PathLike) -> Job:
    """Paths in the result are joined to the job's folder."""
    file, document = local(path), read_yaml(path)
    with blaming(file):
        if not isinstance(document, dict):
            raise InputError("is not a job. Start it with `frames:` and a list of images.")
        try:
            job = Job.model_validate(document, context={"folder": file.parent})
        except ValidationError as error:
            raise _in_words(error.errors()[0]) from None
    grid = Path(file.parent, job.dem_heights or "")
    return job.model_copy(update={"dem_heights": str(grid)}) if grid.is_file() else job


def _prior(value: Any) -> Any:
    if not isinstance(value, list):
        return value, 0.0
    return [float("inf") if part == "free" else part for part in value]


def _unknown_key(key: Any, section: type[_Section]) -> InputError:
    homes: dict[str, type[_Section]] = {
        "under output": MapSettings,
        "at the top level": Job,
        "in an entry of frames": Frame,
    }
    for place, other in homes.items():
        if key in other.model_fields:
            return InputError(f"the key {key!r} is misplaced. Put it {place}.")
    return unknown("key", str(key)[:60], section.model_fields)


def _in_words(problem: Any) -> InputError:
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    if problem["type"] == "value_error":
        return InputError(f"{place + ': ' if place else ''}{problem['ctx']['error']}")
    if problem["type"] == "missing":
        return InputError(f"{place} is missing. Add it.")
    return InputError(f"{place} is {shown(problem['input'])}. {problem['msg'].replace('Input', 'It')}.")
