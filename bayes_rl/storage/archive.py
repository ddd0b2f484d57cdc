"""The saved-file format: a zip of NumPy arrays and one JSON header. Nothing is pickled."""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayes_rl.storage.records import Arrays
from bayes_rl.support.output.files import written_atomically

FORMAT_VERSION = 3
_HEADER = "header.json"


Place = str | Path | io.BytesIO


def write_archive(path: Place, kind: str, header: Mapping[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": f"bayes_rl.{kind}", "version": FORMAT_VERSION, **header}, indent=1)
    with (
        written_atomically(path)
        if not isinstance(path, io.BytesIO)
        else contextlib.nullcontext(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            if array is None:
                continue
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def read_archive(path: Place, kind: str) -> Iterator[tuple[dict[str, Any], Arrays]]:
    """The header and arrays. Asking them for an entry that they lack reports a damaged file."""
    damaged = f"{path} is truncated or damaged, or is not a saved {kind}"
    with (
        Path(path).open("rb")
        if not isinstance(path, io.BytesIO)
        else contextlib.nullcontext(path) as file
    ):
        try:
            header, arrays = _contents(file, kind, path)
        except _RefusedError as refusal:
            raise ValueError(str(refusal)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(f"{damaged} ({error}).") from None
    try:
        yield header, arrays
    except KeyError as error:
        raise ValueError(f"{damaged}: it has no entry {error}.") from None


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}


def by_run(prefix: str, arrays: Arrays) -> dict[int, Arrays]:
    runs: dict[int, Arrays] = {}
    for path, array in under(prefix, arrays).items():
        run, _, name = path.partition("/")
        runs.setdefault(int(run), {})[name] = array
    return runs


class _RefusedError(Exception):
    """The file is sound, but is not one to read here."""


def _contents(file: IO[bytes], kind: str, path: Place) -> tuple[dict[str, Any], Arrays]:
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        if header["version"] > FORMAT_VERSION:
            raise _RefusedError(
                f"{path} has format version {header['version']}, newer than the {FORMAT_VERSION} "
                "that this bayes_rl reads. Upgrade bayes_rl."
            )
        if (found := header["format"].removeprefix("bayes_rl.")) != kind:
            raise _RefusedError(f"{path} holds a {found}, not a {kind}.")
        if (broken := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{broken} fails its checksum")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        return header, {
            name.removesuffix(".npy"): np.lib.format.read_array(
                archive.open(name), allow_pickle=False
            )
            for name in names
        }
