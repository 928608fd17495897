"""The text of a file, however it is compressed and encoded."""

import codecs
import gzip
import re
from pathlib import Path

from ase.io.formats import open_with_compression

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    with open_with_compression(str(path), "rb") as file:
        raw = file.read()
    return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw


def read_text(path: Path) -> str:
    """Decode a file. Elements and numbers are ASCII, so an unknown code page can garble comments only."""
    raw = read_bytes(path)
    encoding = next((own for mark, own in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:4].count(0) == 2:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1" if encoding == "utf-8" else encoding)
    text = text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").replace("\N{NO-BREAK SPACE}", " ")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\N{MINUS SIGN}", "-").rstrip("\x1a"))
