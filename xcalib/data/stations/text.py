"""The lines of a file, whatever its encoding and line ends."""

import codecs
import re
import unicodedata

from xcalib.data.locations import Location
from xcalib.data.stations.options import ask
from xcalib.errors import InputError

MAX_FILE_BYTES = 2**30
_MARKS = {  # UTF-32 first, since its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Invisible marks, spaces that do not break, and the full-width digits and brackets of East Asian keyboards.
_PLAIN = {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " "}
_PLAIN |= {chr(ord(char) + 0xFEE0): char for char in "0123456789.+-/()[]"}
_LOOKALIKE = re.compile(f"[{''.join(_PLAIN)}]")
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_lines(location: Location, encoding: str | None) -> list[str]:
    text = _decoded(_content(location), encoding, location)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{location}, line {line}: a zero byte shows damage. Save the table again as CSV.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = _LOOKALIKE.sub(lambda found: _PLAIN[found[0]], text)
    return re.split(r"\r*\n|\r", text.rstrip("\x1a"))


def _content(location: Location) -> bytes:
    if not location.is_file():
        raise InputError(f"{location} does not exist or is a folder. Name files, as in 'folder/*.csv'.")
    with location.filesystem() as (fs, path):
        if (fs.size(path) or 0) > MAX_FILE_BYTES:
            raise InputError(f"{location} is over the limit of 1 GiB for a table. Split it into files.")
    try:
        content = location.read() or b""
    except PermissionError:
        raise InputError(f"{location} cannot be read. Check its permissions.") from None
    if content.startswith(_BINARY):
        raise InputError(f"{location} is a workbook, an archive or NetCDF. Unpack it, or save it as CSV.")
    return content


def _decoded(content: bytes, fallback: str | None, location: Location) -> str:
    """What the bytes show comes first, so that one option serves a mix of files."""
    shown = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:200]
    if not shown and start.count(0) > len(start) / 4:
        shown = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in (shown,) if shown else ("utf-8", fallback or "utf-8"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError as error:
            at = error.start
    line = len(re.findall(rb"\r\n|\r|\n", content[:at])) + 1
    raise InputError(
        f"{location}, line {line}: {content[max(at - 12, 0) : at + 12]!r} is not {encoding}. "
        f"Name the file's code page, such as {ask('encoding', 'cp1252')}."
    )
