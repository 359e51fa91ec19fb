"""Read a MAT-file of level 5 (MATLAB's -v6 and -v7) into the values of `matlab_values`.

`scipy.io.loadmat` is not used, because a damaged file can crash the process there, and it unpacks without limit.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import MAX_FILE_BYTES
from pp_ext.formats.matlab_syntax import MAX_NESTING, MAX_TOKENS
from pp_ext.formats.matlab_values import check_size

_HEADER_BYTES = 128
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "utf-8", 2: "utf-8", 16: "utf-8", 4: "utf-16", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800

_Element = tuple[int, memoryview]


def load(path: Path, content: bytes) -> dict[str, Any]:
    """The file's variables. Objects, sparse and complex matrices and arrays of structs come back as None."""
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        cause = "is empty" if not content else "is not a MAT-file of level 5; save it with the option -v7"
        raise InvalidFile(cause, path)
    reader = _Reader(order)
    try:
        elements = reader.elements(memoryview(content)[_HEADER_BYTES:])
        return dict(reader.variable(reader.unpacked(element), depth=0) for element in elements)
    except (ValueError, zlib.error, struct.error) as error:
        raise InvalidFile(f"is a truncated or damaged MAT-file: {error}", path) from None


class _Reader:
    def __init__(self, order: str) -> None:
        self.order = order
        self.spare_bytes, self.spare_elements = MAX_FILE_BYTES, MAX_TOKENS

    def elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position < len(data):
            self.spare_elements -= 1
            kind, size = struct.unpack_from(self.order + "II", data, position)
            if kind >> 16:  # Up to four bytes of data share eight with their tag.
                kind, size, start, following = kind & 0xFFFF, min(kind >> 16, 4), position + 4, position + 8
            else:
                start = position + 8
                following = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > len(data):
                raise ValueError("an element is longer than the rest of the file")
            if self.spare_elements < 0:
                raise ValueError(f"it has more than the limit of {MAX_TOKENS:,} elements")
            yield kind, data[start : start + size]
            position = following

    def unpacked(self, element: _Element) -> _Element:
        if element[0] != _COMPRESSED:
            return element
        stream = zlib.decompressobj()
        data = stream.decompress(element[1], self.spare_bytes + 1)
        self.spare_bytes -= len(data)
        if self.spare_bytes < 0:
            raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:.0f} MB")
        if not (stream.eof and data):
            raise ValueError("a compressed variable is incomplete")
        return next(self.elements(memoryview(data)))

    def numbers(self, element: _Element) -> np.ndarray:
        if element[0] not in _NUMBER_TYPES:
            raise ValueError(f"the data type {element[0]} stands where numbers should")
        return np.frombuffer(element[1], self.order + _NUMBER_TYPES[element[0]])

    def whole_numbers(self, element: _Element) -> list[int]:
        numbers = self.numbers(element)
        if numbers.dtype.kind == "f" or not 0 < numbers.size <= 32 or numbers.min() < 0:
            raise ValueError("an array has no valid size")
        return numbers.tolist()

    def variable(self, element: _Element, depth: int) -> tuple[str, Any]:
        if element[0] != _MATRIX:
            raise ValueError(f"the data type {element[0]} stands where an array should")
        if depth > MAX_NESTING:
            raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        if not element[1]:
            return "", np.zeros((0, 0))
        parts = list(self.elements(element[1]))
        flags = self.whole_numbers(parts[0])[0]
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return "", None
        _, dimensions, (_, name), *data = parts
        shape = self.whole_numbers(dimensions)
        check_size(math.prod(max(length, 1) for length in shape))
        readable = len(shape) == 2 and not flags & _COMPLEX_FLAG and (kind != _STRUCT or shape == [1, 1])
        return bytes(name).decode("latin-1"), self.value(kind, shape, data, depth) if readable else None

    def value(self, kind: int, shape: list[int], data: list[_Element], depth: int) -> Any:
        if kind == _CELL:
            return [self.variable(cell, depth + 1)[1] for cell in data]
        if kind == _STRUCT:
            width, (_, packed), *fields = data
            step = self.whole_numbers(width)[0]
            if len(packed) != step * len(fields):
                raise ValueError("a struct's names and fields differ in number")
            names = [bytes(packed[step * k : step * (k + 1)]).split(b"\0")[0] for k in range(len(fields))]
            values = [self.variable(field, depth + 1)[1] for field in fields]
            return {name.decode("latin-1"): value for name, value in zip(names, values, strict=True)}
        (content,) = data
        if kind != _CHAR:
            with np.errstate(invalid="ignore"):
                return self.numbers(content).astype(float).reshape(shape, order="F")
        encoding = _TEXT_TYPES.get(content[0], "utf-8")
        ending = "" if encoding == "utf-8" else {"<": "-le", ">": "-be"}[self.order]
        text = bytes(content[1]).decode(encoding + ending, "replace")
        return text if shape[0] <= 1 or not text else [text[row :: shape[0]] for row in range(min(shape[0], len(text)))]
