"""The one place where the bytes of a user's file become text."""

import codecs
import re
import unicodedata
from collections.abc import Callable

Refusal = Callable[[str, int | None], Exception]

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding=["']([\w.-]+)""")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_LINE_END = re.compile("[\x85\u2028\u2029]")
# In Western text, accents stand singly or in pairs. Other alphabets, misread, give runs and odd signs.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0]{4}|[ÀÁÂÃÄÅÈÉÊËÌÍÎÏÐÑÒÓÔÕÖÙÚÛÜÝÞà-ÿ]{3}|[^\0-\x7fÀ-ÿŠšŽžŒœ’“”–—…€£°§©®ºª\xa0]"
)


def decode(data: bytes, encoding: str | None, refuse: Refusal, note: Callable[[str], None]) -> str:
    """The text, with every line ending as a line feed and each accented letter written one way."""
    marked = next((name for marks, name in _MARKS if data.startswith(marks)), None)
    declared = _DECLARED.match(data)
    # One setting serves all the files of a scenario, so it gives way where a file is plainly Unicode.
    stated = encoding or (declared and declared[1].decode())
    try:
        text = data.decode(marked or _unmarked_utf16(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = _line_of(data, error.start)
        if marked or _unmarked_utf16(data):
            raise refuse(f"this is not whole {error.encoding} text. Save the file again.", line) from None
        text = _in_code_page(data, stated, line, refuse, note)
    if "\0" in text:
        raise refuse("this is not a text file. Save it as UTF-8 text.", None)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _LINE_END.sub("\n", _INVISIBLE.sub("", text)))
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if len(data) % 2 == 0 and odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if len(data) % 2 == 0 and even.count(0) > len(even) / 2 > odd.count(0) else None


def _in_code_page(
    data: bytes, stated: str | None, line: int, refuse: Refusal, note: Callable[[str], None]
) -> str:
    remedy = 'Save the file as UTF-8, or name its code page, as in network.encoding = "cp1251".'
    if stated:
        try:
            return data.decode(stated)
        except UnicodeDecodeError as error:
            raise refuse(f"this is not {stated} text. {remedy}", _line_of(data, error.start)) from None
        except (LookupError, ValueError):
            raise refuse(f"there is no encoding {stated!r}. {remedy}", None) from None
    text = data.decode("cp1252", "replace")
    if b"\0" in data:
        return text
    if _NOT_WESTERN.search(text):
        raise refuse(f"this is not UTF-8 text, and its encoding cannot be told. {remedy}", line)
    example = next(word for word in re.finditer(r"[^\s,;\"]+|\xa0", text) if not word[0].isascii())
    note(
        f"this is not UTF-8, so it was read as Windows-1252, in which line {line} has {example[0][:40]!r}. "
        "If that looks wrong, set network.encoding."
    )
    return text


def _line_of(data: bytes, position: int) -> int:
    return len((data[:position] + b".").splitlines())
