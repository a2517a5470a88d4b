"""What the job files for frames and for footage share: paths, sections, and the wording of mistakes."""

import os
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from pano_ops.errors import InputError, unknown
from pano_ops.io.paths import PathLike, located
from pano_ops.io.text.read import shown


def beside_job(text: str, info: ValidationInfo) -> str:
    assert info.context
    folder, path = info.context["folder"], located(text)
    if path.is_absolute():
        return str(path)
    if "\\" in text and (from_windows := folder / text.replace("\\", "/")).exists():
        return str(from_windows)
    # Object stores take ".." for a name.
    return str((folder / text).resolve() if "://" in str(folder) else folder / path)


def identity_of(job_file: PathLike, outputs: Path) -> str:
    """Marks outputs as one job's. It survives edits to the file, and moving the two together."""
    job, folder = (str(path.resolve()) for path in (located(job_file), outputs))
    return "job " + (os.path.relpath(job, folder) if ("://" in job) == ("://" in folder) else job)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


File = Annotated[str, Field(min_length=1), AfterValidator(beside_job)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Section(BaseModel):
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
                place = cls._home_of(key)
                misplaced = InputError(f"the key {key!r} is misplaced. Put it {place}.")
                raise misplaced if place else unknown("key", str(key)[:60], cls.model_fields)
        return {key: value for key, value in given.items() if value is not None}

    @classmethod
    def _home_of(cls, key: Any) -> str | None:
        """Where in the job a key belongs, if it is right but not here."""
        return None

    @classmethod
    def _shorthand(cls) -> str | None:
        """The key that a bare text stands for."""
        return next((key for key in ("image", "path") if key in cls.model_fields), None)


Kind = TypeVar("Kind", bound=Section)


def validated(kind: type[Kind], document: Any, folder: Path) -> Kind:
    """Paths in the result are joined to the job's folder."""
    try:
        return kind.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        raise _in_words(error.errors()[0]) from None


def _in_words(problem: Any) -> InputError:
    place = ".".join(
        str(part + 1 if isinstance(part, int) else part)
        for part in problem["loc"]
        if not str(part).startswith("(")
    )
    if problem["type"] == "value_error":
        return InputError(f"{place + ': ' if place else ''}{problem['ctx']['error']}")
    if problem["type"] == "missing":
        return InputError(f"{place} is missing. Add it.")
    return InputError(f"{place} is {shown(problem['input'])}. {problem['msg'].replace('Input', 'It')}.")
