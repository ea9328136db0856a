"""The bytes of a file. Size limits, archives and encodings end here."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

from fde.errors import ModelError, suggestion

MAX_BYTES = 512 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def unpacked(path: Path) -> tuple[bytes, bool]:
    """The contents of a file, out of any gz or zip archive, and whether they are a workbook."""
    name, data = str(path), read_bytes(path, MAX_BYTES)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = _within(gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1), name, MAX_BYTES)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(sum(member.file_size for member in archive.infolist()), name, MAX_BYTES)
            if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                return data, True
            members = [m for m in archive.namelist() if re.search(r"^(?!__MACOSX).*\.(csv|tsv|txt)$", m)]
            members = [m for m in members if "metadata" not in m.lower()] or members
            if len(members) != 1:
                raise ModelError(f"{name}: cannot tell which part is the table; unpack it, or save it as CSV")
            data = archive.read(members[0])
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(f"{name}: the file is damaged or locked ({error}); save it again") from None
    return data, data.startswith(_OLD_WORKBOOK)


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """Text in any encoding as UTF-8, without marks of byte order or of the file's end."""
    codec = codec_of(data, name, encoding)
    if codec != "utf-8":
        data = data.decode(codec).encode(errors="replace")
    return data.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        check_size(path.stat().st_size, str(path), limit)
        with path.open("rb") as file:
            return _within(file.read(min(path.stat().st_size or limit, limit) + 1), str(path), limit)
    except FileNotFoundError:
        near = sorted(other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        raise ModelError(f"{path}: no such file.{suggestion(path.name, near)}") from None
    except ModelError:
        raise
    except (OSError, ValueError) as error:
        raise ModelError(f"{path}: cannot read it ({getattr(error, 'strerror', error)})") from None


def check_size(size: int, name: str, limit: int) -> None:
    if size > limit:
        raise ModelError(f"{name} is too large: the limit is {limit >> 20} MB. Save only the part you need")


def _within(data: bytes, name: str, limit: int) -> bytes:
    check_size(len(data), name, limit)
    return data


def codec_of(data: bytes, name: str, encoding: str | None = None) -> str:
    """The encoding that is stated or marked; failing that UTF-8, or Windows-1252 if it cannot be that."""
    head = data[:4096]
    stated = encoding or next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
    if not stated and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise ModelError(f"{name}: this is not a text file; save it as CSV or .xlsx")
        stated = "utf-16-be" if even > odd else "utf-16-le"
    for codec in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        try:
            with io.TextIOWrapper(io.BytesIO(data), codec) as stream:
                while stream.read(2**20):
                    pass
            return codec
        except (UnicodeError, LookupError):
            continue
    raise ModelError(f"{name}: cannot read it as {stated}; save it as UTF-8")
