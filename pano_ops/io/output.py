"""Outputs appear whole or not at all, and replace only what the same job made."""

import errno
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from pano_ops.errors import InputError
from pano_ops.io.paths import PathLike, exists, is_remote, located

STAMP_KEY = "pano_ops_job"


@dataclass(frozen=True)
class Output:
    """``read_stamp`` gives the stamp kept in an existing output of this kind, or None for any other.

    ``sidecars`` are the endings, after its whole name, of files that come and go with it.
    """

    path: Path
    overwrite: bool
    job: str | None
    read_stamp: Callable[[Path], str | None]
    sidecars: tuple[str, ...] = ()

    @staticmethod
    def claim(
        path: PathLike,
        overwrite: bool,
        job: str | None,
        read_stamp: Callable[[Path], str | None],
        sidecars: tuple[str, ...] = (),
    ) -> "Output":
        output = Output(located(path), overwrite, job, read_stamp, sidecars)
        if is_remote(output.path):
            output.path.check_writable()
        output._check()
        return output

    @property
    def stamp(self) -> str:
        """A digest, so that outputs do not carry their maker's paths around."""
        return hashlib.sha256(self.job.encode(errors="replace")).hexdigest()[:16] if self.job else ""

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A local path; what is written there is moved or uploaded into place."""
        with self.scratch() as scratch:
            yield scratch / "new"
            self._check()
            self._replace(scratch)

    @contextmanager
    def shared(self, names: Collection[str]) -> Iterator[tuple[Path, Path]]:
        """As ``staged``, with a second folder in which other machines write the files ``names``.

        For a URL that is the output itself, which counts as absent from now until it is whole.
        """
        if not (names and is_remote(path := self.path)):
            with self.staged() as staged:
                yield staged, staged
            return
        with self.scratch() as scratch:
            self._check()
            path.begin_with(names)
            yield scratch / "new", cast(Path, path)
            path.replace_with(scratch / "new", names)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder beside the output, or for a URL among the temporary files."""
        scratch, beside = None, None if is_remote(self.path) else self.path.parent
        try:
            if beside:
                beside.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=".pano-partial-", dir=beside))
            yield scratch
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the disk is full, or the file too large for it" if full else error.strerror or error
            remedy = "Free some space or write elsewhere" if full else "Write somewhere else"
            if not beside:
                remedy = "It is made in the temporary folder first, so set TMPDIR to another disk"
            raise InputError(
                f"{self.path}: cannot be written: {cause}. {remedy}; nothing was changed."
            ) from None
        finally:
            if scratch:
                try:
                    scratch.rmdir()
                except OSError:
                    shutil.rmtree(scratch, ignore_errors=True)

    def _replace(self, scratch: Path) -> None:
        """Files cannot all change at once. In this order, no output ever lies beside another's sidecar."""
        beside = {end: self.path.with_name(self.path.name + end) for end in self.sidecars}
        old = [end for end, file in beside.items() if file.is_file()]
        new = [end for end in beside if (scratch / f"new{end}").exists()]
        for end in set(old) & set(new):
            if beside[end].read_bytes() == (scratch / f"new{end}").read_bytes():
                old.remove(end)
                new.remove(end)
        early = new if new and not exists(self.path) else []
        with ExitStack() as undo:
            for end in old:
                _take(beside[end], scratch / f"old{end}")
                undo.callback(_put, scratch / f"old{end}", beside[end])
            for end in early:
                _put(scratch / f"new{end}", beside[end])
                undo.callback(beside[end].unlink)
            _put(scratch / "new", self.path)
            undo.pop_all()
        for end in () if early else new:
            _put(scratch / f"new{end}", beside[end])

    def _check(self) -> None:
        if not exists(self.path):
            return
        if self.path.is_dir() and not any((self.path / name).exists() for name in (".zgroup", "zarr.json")):
            if any(self.path.iterdir()):
                raise InputError(f"{self.path}: is a folder with other files in it. Name a new output.")
        elif not (self.overwrite or (self.stamp and self.read_stamp(self.path) == self.stamp)):
            raise InputError(
                f"{self.path}: exists already and was not made with these same options or by this job. "
                "Name another output, or pass --overwrite to replace it."
            )


def stamp_in_head(path: Path, pattern: re.Pattern[bytes], head_bytes: int) -> str | None:
    """The pattern's first group, where a file has it near its start."""
    try:
        with path.open("rb") as file:
            found = pattern.search(file.read(head_bytes))
    except OSError:
        return None
    return found[1].decode() if found else None


def spare_inputs(output: PathLike, inputs: Iterable[PathLike]) -> None:
    """Not even ``overwrite`` lets an output replace what it is made from."""
    target = located(output).resolve()
    for source in (located(path).resolve() for path in inputs):
        if target == source or (str(target) in map(str, source.parents) and target.is_dir()):
            raise InputError(f"{output}: would replace the input {source.name}. Name another output.")


def _take(path: Path, aside: Path) -> None:
    if is_remote(path):
        with path.open("rb") as source, aside.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        path.unlink(missing_ok=True)
    else:
        path.rename(aside)


def _put(new: Path, path: Path) -> None:
    if is_remote(path):
        path.replace_with(new)
    elif os.path.lexists(path) and (path.is_dir() or new.is_dir()):
        aside = path.rename(new.with_name("old"))
        try:
            new.rename(path)
        except BaseException:
            aside.rename(path)
            raise
    else:
        new.replace(path)
