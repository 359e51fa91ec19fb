"""What every reader and writer does with a file: size limit, decoding, located errors and atomic replacement."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pp_ext.adapter import validation
from pp_ext.errors import InvalidArgument, InvalidFile

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 200_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class TextFile:
    """A decoded file, with "\\n" as its only line end."""

    path: Path
    text: str
    code_page_guessed: bool = False

    def line_at(self, position: int) -> int:
        return self.text.count("\n", 0, min(position, len(self.text) - 1)) + 1

    def error_at(self, position: int, cause: str) -> InvalidFile:
        return InvalidFile(cause, self.path, self.line_at(position))

    def warn_of_guessed_names(self, names: Sequence[str]) -> None:
        """Numbers are the same in every code page, so a wrong guess can only spoil names."""
        doubtful = [name for name in names if not name.isascii()] if self.code_page_guessed else []
        if doubtful:
            warn(self.path, f"names such as {doubtful[0]!r} were read as Windows-1252; pass encoding= if that is wrong")


@dataclass(frozen=True)
class Origin:
    """Where the rows of a table stand in their file."""

    path: Path
    table: str
    lines: Sequence[int | None]

    def error(self, row: int, cause: str) -> InvalidFile:
        return InvalidFile(f"{self.table}, row {row + 1}: {cause}", self.path, self.lines[row])

    def refuse(self, bad: ArrayLike, cause: str, values: ArrayLike | None = None) -> None:
        """Raise for the first bad row, with its value in place of the {} in `cause`."""
        rows = np.flatnonzero(np.asarray(bad))
        if len(rows):
            value = None if values is None else np.asarray(values)[rows[0]]
            raise self.error(int(rows[0]), cause.format(f"{value:.12g}" if isinstance(value, float) else value))


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgument(f"expected the path of a file, not {type(path).__name__}")
    return Path(path)


def warn(path: Path, message: str) -> None:
    validation.warn(f"{path}: {message}")


def shown(text: str) -> str:
    """A piece of a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        is_file = path.is_file()
        content = path.read_bytes() if is_file and size <= MAX_FILE_BYTES else b""
    except (OSError, ValueError) as error:
        raise InvalidFile(f"cannot be read: {getattr(error, 'strerror', None) or error}", path) from error
    if not is_file:
        raise InvalidFile("is not a regular file", path)
    if size > MAX_FILE_BYTES:
        raise InvalidFile(f"is too large: {size / 1e6:.0f} MB, where the limit is {MAX_FILE_BYTES / 1e6:.0f} MB", path)
    return content


def read_text(path: FilePath, encoding: str | None) -> TextFile:
    return decode(as_path(path), read_bytes(as_path(path)), encoding)


def decode(path: Path, content: bytes, encoding: str | None = None) -> TextFile:
    """Decode by the byte-order mark, else as `encoding`, else as UTF-16, UTF-8 or Windows-1252, whichever fits."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InvalidArgument(f"encoding={encoding!r} is not a known text encoding") from error
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8-sig"):
            line = content[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise InvalidFile(f"is not valid {encoding} text: {error.reason}", path, line) from error
        text, guessed = "".join(map(_decoded_line, content.splitlines(keepends=True))), True
    # DOS editors end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    file = TextFile(path, text if text.endswith("\n") else text + "\n", guessed)
    if file.text.isspace():
        raise InvalidFile("is empty", path, 1)
    if "\0" in text:
        raise file.error_at(text.index("\0"), "holds binary data, and is not a text file")
    return file


def _decoded_line(line: bytes) -> str:
    """Line by line, so that one pasted remark in a code page does not spoil the names of a UTF-8 file."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _unmarked_utf16(content: bytes) -> str | None:
    head = content[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def require_writable(path: Path) -> None:
    """Raise now what `write_atomically` would raise after the work is done."""
    with _draft_beside(path) as (draft, _):
        draft.touch(exist_ok=False)


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside the target and rename, so that the target is never seen incomplete."""
    with _draft_beside(path) as (draft, target):
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


@contextmanager
def _draft_beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """A name for a draft, which does not outlive the block, and the file that `path` leads to."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError("it is read-only or not a regular file")
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise InvalidFile(f"cannot be written: {getattr(error, 'strerror', None) or error}", path) from error
