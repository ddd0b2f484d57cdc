"""Bytes to text, however the file was saved."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from bayes_rl.support.errors import LogWarning, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS = (
    ("gzip", b"\x1f\x8b", gzip.decompress),
    ("bzip2", rb"BZh\d1AY&SY", bz2.decompress),
    ("xz", b"\xfd7zXZ", lzma.decompress),
)
_WINDOWS_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


@contextlib.contextmanager
def explained(name: str, problem: str, needs: str = "") -> Iterator[None]:
    """Around another library's reader, which may raise anything at a damaged file."""
    try:
        yield
    except Exception as error:
        if needs and isinstance(error, ImportError):
            raise ImportError(
                f'Reading {name} needs {needs}: pip install {needs}, or install the extra "tables".'
            ) from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise ValueError(f"{name} {problem}: {cause}") from None


def read_bytes(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise ValueError(f"There is no file {path}.")
    return decompressed(path.read_bytes(), str(path))


def decompressed(contents: bytes, name: str) -> bytes:
    for kind, mark, decompress in _COMPRESSIONS:
        if re.match(mark, contents):
            with explained(name, f"is a damaged {kind} file"):
                contents = decompress(contents)
    if contents[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{name} is a tar archive. Unpack it first.")
    if not contents.startswith(b"PK\x03\x04"):
        return contents
    with explained(name, "is not a readable Excel workbook or zip file"):
        archive = zipfile.ZipFile(io.BytesIO(contents))
        files = [f for f in archive.namelist() if not re.search(r"^__MACOSX/|/$|\.DS_Store$", f)]
        if "[Content_Types].xml" in files:
            return contents
        if len(files) != 1:
            raise ValueError(f"it holds {len(files)} files. Unpack it, or save it as .xlsx or CSV.")
        return archive.read(files[0])


def decode(contents: bytes, name: str, encoding: str | None = None) -> str:
    """Text with "\\n" for every line ending. If not Unicode, it is taken for Windows-1252."""
    encoding = encoding or _evident_encoding(contents)
    try:
        text = contents.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = contents.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise ValueError(f"{name}, line {line}, is not valid {encoding}.") from None
        # Byte by byte, since an edit can leave one such letter in a file of UTF-8.
        text = contents.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_LETTERS)
        sample = text.split("\n")[line - 1].strip()[:60]
        warn(
            f"{name} is not UTF-8, and was read as Windows-1252: line {line} reads {sample!r}. "
            "If that is wrong, give the encoding or save the file as UTF-8.",
            LogWarning,
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if re.search("[\x01-\x08]", text[:4096]):
        raise ValueError(f"{name} is not a text file.")
    # Fixed-width exports pad with NULs, and a copy from a page keeps its code fence.
    text = re.sub(r"\A\s*```\w*|```\s*\Z", "", text) if "```" in text else text
    text = text.replace("\x00", "")
    # A program's output, redirected to a file, may keep its colours.
    text = re.sub("\x1b\\[[0-9;]*m", "", text) if "\x1b" in text else text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(contents: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if contents.startswith(mark):
            return encoding
    start = contents[:400]
    if start[1::2].count(0) > len(start) / 4 > start[::2].count(0):
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 > start[1::2].count(0) else None
