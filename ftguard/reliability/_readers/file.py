"""A user's file: its size, its encoding, and errors that point into it."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata

from ftguard.reliability._errors import DataError, option

FilePath = str | os.PathLike[str]
MAX_BYTES = 32 * 2**20

_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    rb"\x1f\x8b": "a gzip archive",
    rb"%PDF|\x89PNG": "a PDF or an image",
    rb"(?i)\W{0,9}<(\?xml|!doctype|html|rss|table)": "HTML or XML",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\0\x1a\ufeff\u200b\u200e\u200f]")
_NAME_IT = f"its encoding, as in {option('encoding', 'cp1252')}"


class UserFile:
    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path takes the name of a file; got {type(path).__name__}")
        self.path, self._encoding = os.fspath(path), encoding
        self.sheet: str | None = None
        self._guessed_code_page = False
        with open(path, "rb") as file:
            self.content = file.read(MAX_BYTES + 1)
        if len(self.content) > MAX_BYTES:
            raise self.error(f"it is over the limit of {MAX_BYTES >> 20} MiB. Keep fewer columns")

    def __str__(self) -> str:
        return self.path if self.sheet is None else f"{self.path}, sheet {self.sheet!r}"

    def error(self, message: str, row: int | None = None) -> DataError:
        place = "" if row is None else f", row {row}"
        return DataError(f"{self}{place}: {message}", path=self.path, row=row)

    def text(self) -> str:
        """The text, with plain line ends and without what editors and terminals leave in it."""
        for signature, kind in _OTHER_FORMATS.items():
            if re.match(signature, self.content):
                raise self.error(f"this is {kind}. Save the data as CSV or xlsx")
        text = _INVISIBLE.sub("", self._decoded()).replace("\r\n", "\n").replace("\r", "\n")
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
            raise self.error("this is not a text file. Save the data as CSV or xlsx")
        if not text.strip():
            raise self.error("the file is empty")
        return unicodedata.normalize("NFC", text)

    def name(self, text: str, row: int | None) -> str:
        """`text`, for use in a result, unless its letters depend on a guess."""
        if self._guessed_code_page and not text.isascii():
            raise self.error(f"{text!r} is not UTF-8, and may be misspelt. Name {_NAME_IT}", row)
        return text

    def _decoded(self) -> str:
        encoding = self._encoding or self._wide_encoding()
        if encoding is None:  # digits and separators are the same in every legacy code page
            text = self.content.decode("utf-8", "surrogateescape")
            repaired = text if text.isascii() else text.translate(_STRAY_BYTES)
            self._guessed_code_page = repaired != text
            return repaired
        try:
            return self.content.decode(encoding)
        except LookupError:
            raise self.error(f"{encoding!r} is no known encoding. Name {_NAME_IT}") from None
        except UnicodeDecodeError as error:
            row = self.content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise self.error(f"this is not {encoding} text. Name {_NAME_IT}", row) from None

    def _wide_encoding(self) -> str | None:
        for marks, encoding in _MARKS.items():
            if self.content.startswith(marks):
                return encoding
        start = self.content[:400]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None
