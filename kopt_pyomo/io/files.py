"""Bytes to text on the way in, and atomic files on the way out."""

from __future__ import annotations

import codecs
import gzip
import io
import math
import os
import secrets
import zlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import safer

from ..errors import InputError

MAX_BYTES = 512 * 2**20

PathLike = str | os.PathLike[str]
#: What each file is to hold. Text is written as UTF-8, and None removes the file.
Contents = Mapping[Path, str | bytes | None]


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 2**20:,.0f} MiB; the limit is {MAX_BYTES >> 20} MiB"
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_bytes(path, path.stat().st_size)
        with path.open("rb") as stream:
            # A pipe has no size, so the read is bounded too.
            data = stream.read() if path.is_file() else stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if path.suffix.lower() == ".gz":
        data = _unpacked(path, data)
    check_bytes(path, len(data))
    if not data:
        raise InputError(f"{path} is empty")
    return data


def _unpacked(path: Path, data: bytes) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            data = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is not a gzip file, or is cut short: {error}") from error
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MiB")
    return data


@dataclass(frozen=True, repr=False)
class TextFile:
    """The bytes of a text file, and the encoding that they are in."""

    path: Path
    data: bytes
    #: A codec that keeps a byte-order mark as a character, so that text gives the same bytes.
    codec: str

    def text(self, *, keep_returns: bool = False) -> str:
        """The text, with LF line ends unless `keep_returns`."""
        text = self.data.decode(self.codec).lstrip("\ufeff").rstrip("\x1a")
        return text if keep_returns else text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, encoding: str | None, *, keep_returns: bool = False) -> str:
    return read_file(path, encoding).text(keep_returns=keep_returns)


def read_file(path: Path, encoding: str | None) -> TextFile:
    """Read a file in Unicode, or else in the code page `encoding`, by default Windows-1252."""
    try:
        allowed = ["utf_8", "utf_16", "utf_32", codecs.lookup(encoding or "cp1252").name]
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}: try cp1250 or utf-8") from error
    # A table is no prose. The library's threshold and its `best` judge by language, and would
    # refuse some short tables, or take their UTF-8 for Windows-1252.
    data = read_bytes(path)
    readings = charset_normalizer.from_bytes(data, cp_isolation=allowed, threshold=math.inf)
    reading = max(readings, key=lambda each: each.multi_byte_usage, default=None)
    if reading is None or "\0" in str(reading):
        raise InputError(
            f"{path} is not a text file in UTF-8, UTF-16 or {encoding or 'Windows-1252'}; save it "
            "as UTF-8, or give the encoding option (such as cp1250 or utf-16-le)"
        )
    codec = reading.encoding
    if codec in ("utf_16", "utf_32"):
        codec += "_le" if data.startswith(codecs.BOM_LE) else "_be"
    return TextFile(path, data, codec)


def check_writable(paths: Iterable[Path], inputs: Collection[Path] = ()) -> None:
    """Refuse a path that cannot be written, that is one of the `inputs`, or that comes twice."""
    seen = set()
    for path in paths:
        real, exists = os.path.realpath(path), os.path.exists(path)
        folder = os.path.dirname(real)
        if not os.path.isdir(folder):
            fault = f"the folder {path.parent} does not exist"
        elif exists and not path.is_file():
            fault = "it is not a regular file"
        elif exists and any(os.path.exists(read) and path.samefile(read) for read in inputs):
            fault = "it is the input; choose another name"
        elif os.path.normcase(real) in seen:
            fault = "it is the output already; choose another name"
        elif not os.access(folder, os.W_OK) or (exists and not os.access(path, os.W_OK)):
            fault = "permission denied"
        else:
            seen.add(os.path.normcase(real))
            continue
        raise InputError(f"cannot write {path}: {fault}")


def write_together(contents: Contents) -> list[Path]:
    """Change all of these files or none of them. Returns those that were written."""
    check_writable(contents)
    try:
        earlier = {path: _content(path) for path in contents}
        try:
            _replace(contents)
        except BaseException:
            # Ctrl-C, or a file that a spreadsheet has locked, can come between two renames.
            _replace({path: data for path, data in earlier.items() if data != _content(path)})
            raise
    except OSError as error:
        names = ", ".join(map(str, contents))
        raise InputError(f"cannot write {names}: {error.strerror or error}") from error
    return [path for path, data in contents.items() if data is not None]


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None


def _replace(contents: Contents) -> None:
    """Write a draft of each file, and only then rename them."""
    with ExitStack() as drafts:
        for path, data in contents.items():
            if data is not None:
                # A draft that safer names itself would leave a file that only its owner can read.
                draft = path.resolve().with_name(f".kopt-{secrets.token_hex(6)}.tmp")
                stream = drafts.enter_context(safer.open(path, "wb", temp_file=draft))
                stream.write(data.encode() if isinstance(data, str) else data)
                stream.flush()
    for path, data in contents.items():
        if data is None:
            path.unlink(missing_ok=True)
