"""The records of a file, in text or in binary. Each is a letter, some numbers, or both."""

import gzip
import io
import math
import struct
import zlib
from pathlib import Path
from typing import Any

MOST_BYTES = 2**28
# In a format, "i" is a whole number, "h" a short one, "d" a real one and "s" a name.
_KINDS = {"i": "a whole number", "h": "a whole number", "d": "a number", "s": "a name"}
_CONVERTERS: dict[str, Any] = {"i": int, "h": int, "d": float, "s": bytes.decode}


def contents(path: Path) -> bytes:
    """A file's bytes, unpacked if it is compressed."""
    with open(path, "rb") as file:
        packed = file.peek(2)[:2] == b"\x1f\x8b"
        try:
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(MOST_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a cut or damaged gzip file: {error}.") from None
    if len(data) > MOST_BYTES:
        raise ValueError(f"{path} holds more than {MOST_BYTES >> 20} MiB, the most that is read.")
    return data


class Text:
    """A record is a line. What follows its numbers is a comment."""

    def __init__(self, path: Path, data: bytes):
        self.path, self.data, self.line = path, data, 0
        self.stream, self._rest = io.BytesIO(data), b""

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.line}: {problem}.")

    def _advance(self) -> bytes:
        """The next line that is not blank, or none at the end."""
        while line := self.stream.readline():
            self.line += 1
            if stripped := line.strip():
                if line[-1] != 10:  # Its last number may have lost digits.
                    raise self.error("the file ends without a line break, so it may be cut short")
                return stripped
        return b""

    def letter(self) -> str:
        """Begin a record. At the end of the file its letter is empty."""
        line = self._advance()
        self._rest = line[1:]
        return line[:1].decode("latin-1")

    def words(self) -> list[bytes]:
        return self._rest.partition(b"#")[0].split()

    def fields(self, kinds: str) -> list:
        words = self.words()
        values = []
        for k, kind in enumerate(kinds):
            try:
                values.append(value := _CONVERTERS[kind](words[k]))
                if value != value or b"_" in words[k] * (kind != "s"):
                    raise ValueError
            except (IndexError, ValueError):
                found = repr(words[k][:30].decode("latin-1")) if k < len(words) else "nothing"
                raise self.error(f"expected {_KINDS[kind]}, but found {found}") from None
        return values

    def row(self, kinds: str) -> list:
        """A record that has no letter."""
        self._rest = self._advance()
        if not self._rest:
            raise self.error("the file is cut short")
        return self.fields(kinds)


class Binary:
    """What follows the ten lines of the header."""

    def __init__(self, header: Text, big_endian: bool):
        self.path, self.data, self._at = header.path, header.data, header.stream.tell()
        self._formats = {kind: struct.Struct("<>"[big_endian] + kind) for kind in "ihd"}

    def error(self, problem: str) -> ValueError:
        return ValueError(
            f"{self.path}, byte {self._at} (it is binary, so has no line): {problem}."
        )

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self.data) - self._at:
            raise self.error("the file is cut short")
        self._at += count
        return self.data[self._at - count : self._at]

    def letter(self) -> str:
        return self._bytes(int(self._at < len(self.data))).decode("latin-1")

    def _field(self, kind: str) -> Any:
        if kind == "s":
            return self._bytes(self._field("i")).decode("latin-1")
        (value,) = self._formats[kind].unpack(self._bytes(self._formats[kind].size))
        if math.isnan(value):
            raise self.error("expected a number, but found NaN")
        return value

    def fields(self, kinds: str) -> list:
        return list(map(self._field, kinds))

    row = fields


Records = Text | Binary


def in_range(records: Records, what: str, value: int, count: int) -> int:
    if not 0 <= value < count:
        allowed = f"from 0 to {count - 1}" if count else "absent, as the header counts none"
        raise records.error(f"the {what} is {value}, but must be {allowed}")
    return value
