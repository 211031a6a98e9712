"""MATLAB's files up to version 7, as arrays that are read a block at a time.

`scipy.io.loadmat` reads a variable whole, and tells the sizes within a struct only by allocating them.
"""

import math
import os
import struct
import zlib
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from blochscope.base import InputError
from blochscope.records._arrays import (
    MAX_ARRAYS,
    MAX_DEPTH,
    MAX_RECORDS,
    Array,
    NewScratchFile,
    in_memory,
    in_stream,
    joined,
    unreadable,
)
from blochscope.records._matlab_input import cell_array, char_array, matlab_object

# An element's type, and an array's class, by their numbers in the file.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TYPES = _NUMBERS | {_UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_IS_COMPLEX = 0x800
_HEADER_BYTES, _MAX_HEADING_BYTES, _PIECE_BYTES = 128, 1_000_000, 1_000_000


@dataclass(frozen=True, slots=True)
class _Element:
    """A tagged run of bytes in `file`. `order` is the byte order, and the next element is at `end`."""

    file: IO[bytes]
    order: str
    kind: int
    start: int
    size: int
    end: int

    @staticmethod
    def at(file: IO[bytes], order: str, place: int, limit: int) -> "_Element":
        file.seek(place)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # Up to four bytes share the eight of their tag.
            return _Element(file, order, kind & 0xFFFF, place + 4, min(kind >> 16, 4), place + 8)
        if place + 8 + size > limit:
            raise EOFError("a variable ends early")
        return _Element(
            file, order, kind, place + 8, size, place + 8 + size + (kind != _COMPRESSED) * (-size % 8)
        )

    def inner(self, place: int) -> "_Element":
        return _Element.at(self.file, self.order, int(place), self.start + self.size)

    def content(self, limit: int = _MAX_HEADING_BYTES) -> bytes:
        if self.size > limit:
            raise ValueError("a variable's heading is too long")
        self.file.seek(self.start)
        return self.file.read(self.size)

    def integers(self) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{self.size // 4}I", self.content())

    def values(self, shape: tuple[int, ...]) -> Array:
        """They lie column by column, often in a narrower type than their class."""
        dtype = np.dtype(self.order + _TYPES[self.kind])
        if math.prod(shape) * dtype.itemsize != self.size:
            return unreadable(f"declares the shape {shape}, but is cut short or damaged.", shape)
        return in_stream(lambda _: self.file, self.start, shape[::-1], dtype).transposed()


def matlab_5_arrays(file: IO[bytes], scratch: NewScratchFile) -> dict[str, Array]:
    """Every variable by its name, and every field of a struct as `struct/field`."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    arrays: dict[str, Array] = {}
    place, size, unpacked = _HEADER_BYTES, file.seek(0, os.SEEK_END), scratch()
    while place < size:
        element = _Element.at(file, order, place, size)
        place = element.end
        name, found = _matrix(_unpack(element, unpacked) if element.kind == _COMPRESSED else element, 0)
        if name:  # The nameless one is MATLAB's own store of objects.
            arrays |= {name + path: array for path, array in found.items()}
        _check_count(len(arrays))
    return arrays


def _check_count(arrays: int) -> None:
    if arrays > MAX_ARRAYS:
        raise InputError(f"it holds more than the limit of {MAX_ARRAYS:,} arrays.")


def _unpack(element: _Element, copy: IO[bytes]) -> _Element:
    """Append a compressed variable to `copy`, since its records lie in columns and are read out of order."""
    start, left, inflater = copy.seek(0, os.SEEK_END), element.size, zlib.decompressobj()
    element.file.seek(element.start)
    while not inflater.eof:
        packed = inflater.unconsumed_tail
        if not packed:
            packed = element.file.read(min(left, _PIECE_BYTES))
            left -= len(packed)
        piece = inflater.decompress(packed, _PIECE_BYTES)
        if not (packed or piece):
            break  # Some writers leave out the stream's end. The variable's own size shows if any of it is lost.
        copy.write(piece)
        if copy.tell() - start > 2**32 + 8:
            raise InputError("a variable is larger than the 4 GB that this kind of file can declare.")
    return _Element.at(copy, element.order, start, copy.tell())


def _matrix(element: _Element, depth: int) -> tuple[str, dict[str, Array]]:
    """Its name, and its arrays by the rest of their paths: "" for itself, or "/field" in a struct."""
    if element.kind != _MATRIX:
        raise ValueError(f"an element of type {element.kind} stands where a variable should")
    if not element.size:
        return "", {"": in_memory(np.zeros((0, 0)))}
    flags = element.inner(element.start)
    bits, sizes = flags.integers()[0], element.inner(flags.end)
    kind = bits & 0xFF
    label = sizes if kind == _OPAQUE else element.inner(sizes.end)
    name = label.content().decode(errors="replace")
    if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
        return name, {
            "": matlab_object("sparse matrix" if kind == _SPARSE else "string, table or other object")
        }
    shape = sizes.integers()
    if not math.prod(shape):
        return name, {"": in_memory(np.array("") if kind == _CHAR else np.zeros((0, 0)))}
    if kind in (_CELL, _STRUCT):
        return name, _container(element, label.end, shape, kind == _STRUCT, depth)
    first = element.inner(label.end)
    if kind == _CHAR:
        return name, {"": _characters(first, shape)}
    real = first.values(shape)
    if not bits & _IS_COMPLEX or real.problem:
        return name, {"": real}
    imaginary = element.inner(first.end).values(shape)
    dtype = np.result_type(real.dtype, np.float32 if imaginary.problem else imaginary.dtype, np.complex64)
    return name, {
        "": replace(real, dtype=dtype, block=lambda *at: joined(real.block(*at), imaginary.block(*at)))
    }


def _characters(element: _Element, shape: tuple[int, ...]) -> Array:
    if element.kind == _UTF8 and math.prod(shape) < element.size <= 4 * min(math.prod(shape), MAX_RECORDS):
        text = element.content(element.size).decode(errors="replace")  # Such as the µ of "0.04 µs".
        codes = np.frombuffer(text.encode("utf-16-le"), "<u2")
        whole = len(codes) == math.prod(shape)
        array = (
            in_memory(codes.reshape(shape, order="F")) if whole else unreadable("is not sound text.", shape)
        )
    else:
        array = element.values(shape)
    return array if array.problem else char_array(array)


def _container(
    element: _Element, place: int, shape: tuple[int, ...], has_fields: bool, depth: int
) -> dict[str, Array]:
    """A cell array, a struct, or an array of structs, whose fields are then like cell arrays."""
    paths, count = [""], math.prod(shape)
    if has_fields:
        width = element.inner(place)
        names = element.inner(width.end)
        text, step, place = names.content(), max(width.integers()[0], 1), names.end
        paths = [
            "/" + text[k : k + step].split(b"\0")[0].decode(errors="replace")
            for k in range(0, len(text), step)
        ]
    if depth > MAX_DEPTH:
        return {"": unreadable(f"is nested more than {MAX_DEPTH} deep.", shape)}
    if 8 * count * max(len(paths), 1) > element.size:
        return {"": unreadable(f"declares the shape {shape}, but is cut short or damaged.", shape)}
    places = np.empty((count, len(paths)), np.int64)
    for index in range(places.size):
        places.flat[index], place = place, element.inner(place).end

    def inside(place: int) -> dict[str, Array]:
        return _matrix(element.inner(place), depth + 1)[1]

    def cell(place: int) -> Array:
        return inside(place).get("") or unreadable("holds a struct within an array.")

    arrays = {}
    for path, column in zip(paths, places.T, strict=True):
        if has_fields and count == 1:
            arrays |= {path + rest: array for rest, array in inside(column[0]).items()}
        else:
            arrays[path] = cell_array(in_memory(column.reshape(shape, order="F")), cell)
        _check_count(len(arrays))
    return arrays
