"""A user's file: its size, its encoding, and errors that point into it."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata

from ftguard.reliability._errors import DataError, option

FilePath = str | os.PathLike[str]
MAX_BYTES = 32 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_FENCE = re.compile(r"^[ \t]*```.*$", re.MULTILINE)
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0\x1a\ufeff\u200b\u200e\u200f]")


class Source:
    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path takes the name of a file; got {type(path).__name__}")
        self.path = os.fspath(path)
        self.sheet: str | None = None
        self._encoding = encoding
        self._guessed_code_page = False
        with open(path, "rb") as file:
            self.content = file.read(MAX_BYTES + 1)
        if len(self.content) > MAX_BYTES:
            raise self.error(
                f"the file is over the limit of {MAX_BYTES >> 20} MiB. "
                "Keep only the columns that are needed, or count the failures by interval"
            )

    def error(self, message: str, row: int | None = None) -> DataError:
        sheet = "" if self.sheet is None else f", sheet {self.sheet!r}"
        place = "" if row is None else f", row {row}"
        return DataError(f"{self.path}{sheet}{place}: {message}", path=self.path, row=row)

    def text(self) -> str:
        """The text, with plain line ends and without what editors and terminals leave in it."""
        for signature, kind in _OTHER_FORMATS.items():
            if self.content.startswith(signature):
                raise self.error(f"this is {kind}. Save the data as CSV or xlsx")
        text = _INVISIBLE.sub("", self._decoded()).replace("\r\n", "\n").replace("\r", "\n")
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
            raise self.error("this is not a text file. Save the data as CSV or xlsx")
        text = unicodedata.normalize("NFC", _FENCE.sub("", text))
        if not text.strip():
            raise self.error("the file is empty")
        return text

    def name(self, text: str, row: int | None) -> str:
        """`text`, for use in a result, unless its letters depend on a guess."""
        if self._guessed_code_page and not text.isascii():
            raise self.error(
                f"the file is not UTF-8, so the letters of {text!r} depend on its code page. "
                f"Name it, as in {option('encoding', 'cp1252')}",
                row,
            )
        return text

    def _decoded(self) -> str:
        encoding = self._encoding or self._wide_encoding()
        if encoding is None:
            # Digits and separators are the same in every legacy code page.
            text = self.content.decode("utf-8", "surrogateescape")
            repaired = text if text.isascii() else text.translate(_STRAY_BYTES)
            self._guessed_code_page = repaired != text
            return repaired
        try:
            return self.content.decode(encoding)
        except LookupError:
            raise self.error(
                f"{encoding!r} is no known encoding; try {option('encoding', 'cp1252')}"
            ) from None
        except UnicodeDecodeError as error:
            row = self.content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise self.error(
                f"this is not {encoding} text ({error.reason}). Save it as UTF-8, or name its "
                f"encoding, as in {option('encoding', 'cp1252')}",
                row,
            ) from None

    def _wide_encoding(self) -> str | None:
        for mark, encoding in _MARKS:
            if self.content.startswith(mark):
                return encoding
        start = self.content[:400]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None
