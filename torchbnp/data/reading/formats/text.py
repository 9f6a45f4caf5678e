"""Decoding the text files that users supply."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchbnp.base.errors import InputError
from torchbnp.data.reading.limits import MOST_BYTES

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    "cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850",
    "cp932", "gb18030", "cp949", "big5",
)  # fmt: skip
_SAMPLE = 200_000  # bytes


def read_bytes(path: Path, most: int = MOST_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > most else file.read(most + 1)  # a pipe has no size
            too_long = max(path.stat().st_size, len(content)) > most
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_long:
        raise InputError(f"{path} is larger than the limit of {most / 1e6:g} MB; keep only what is needed in it")
    return content


def decode(
    content: bytes, path: Path, encoding: str | None = None, words: Iterable[str] = ()
) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed. One that spells the expected `words` is no guess."""
    stated = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None) or _wide(content)
    if not stated and b"\0" in content:
        raise InputError(f"{path} is not text, nor a workbook, Parquet or R file; save it as CSV")
    try:
        return content.decode(stated or "utf-8").removeprefix("\N{ZERO WIDTH NO-BREAK SPACE}"), None
    except UnicodeError as error:
        if not stated:
            return _from_code_page(content, path, {word.casefold() for word in words if not word.isascii()})
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}: the text is not {stated}; set data.encoding, or save it as UTF-8"
        ) from None


def _wide(content: bytes) -> str | None:
    """UTF-16 without its mark, from where the zero bytes stand."""
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > len(content[:2000]) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(content: bytes, path: Path, words: set[str]) -> tuple[str, str | None]:
    sample = b"\n".join(line for line in content.splitlines() if not line.isascii())[:_SAMPLE]
    spelled = {page: sum(word in sample.decode(page, "replace").casefold() for word in words) for page in _CODE_PAGES}
    pages = sorted(_CODE_PAGES, key=lambda page: -spelled[page])
    # Statistics misjudge a few accents among Latin letters, so they decide only for other scripts.
    if not spelled[pages[0]] and re.search(rb"[\x80-\xff]{4}", sample):
        import charset_normalizer

        pages = [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=pages)] + pages
    for page in pages:
        with suppress(UnicodeError):
            return content.decode(page), None if spelled.get(page) else page
    raise InputError(f"{path} is in no known encoding; set data.encoding, or save it as UTF-8")
