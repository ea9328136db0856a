"""From a file or a DataFrame to numbered rows of text. Encodings, archives and separators end here."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fde.errors import ModelError, suggestion
from fde.recording import collected_warnings

MAX_BYTES = 512 * 2**20
Row = tuple[int, list[str]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPACES = {"spaces": r"\s+", "wide spaces": r"\s{2,}|\t"}
_SEPARATORS = ["\t", ";", "|", ",", *_SPACES]


@dataclass
class Sheet:
    """One way to split a source into cells. ``separator`` is empty where the source has cells of its own."""

    name: str
    separator: str
    rows: Iterator[Row]
    title: str = ""  # of a worksheet

    @property
    def spaced(self) -> bool:
        """Whether only spaces part the cells, so that an empty one cannot be seen."""
        return self.separator in _SPACES


def sheets(source: Any, sheet: str | int | None, encoding: str | None) -> Iterator[Sheet]:
    """Every reading of ``source`` that might hold the table: each worksheet, or each separator."""
    if not isinstance(source, str | os.PathLike):
        yield Sheet("the DataFrame", "", _frame_rows(source))
        return
    name, data = str(source), read_bytes(Path(source), MAX_BYTES)
    try:
        if data.startswith(b"\x1f\x8b"):
            data = _within(gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1), name, MAX_BYTES)
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(sum(member.file_size for member in archive.infolist()), name, MAX_BYTES)
            if "[Content_Types].xml" in archive.namelist():
                yield from _worksheets(data, name, sheet)
                return
            members = [m for m in archive.namelist() if re.search(r"^(?!__MACOSX).*\.(csv|tsv|txt)$", m)]
            if len(members) != 1:
                raise ModelError(f"{name}: cannot tell which part is the table; unpack it, or save it as CSV")
            data = archive.read(members[0])
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(f"{name}: the file is damaged or locked ({error}); save it again") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{name}: this is an old or locked Excel file; save it as .xlsx or CSV")
    if sheet is not None:
        raise ModelError(f"{name}: only a workbook has sheets; leave out 'sheet'")
    codec = codec_of(data, name, encoding)
    for separator in _SEPARATORS:
        yield Sheet(name, separator, _text_rows(data, codec, separator, name))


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


def _text_rows(data: bytes, codec: str, separator: str, name: str) -> Iterator[Row]:
    stream = io.TextIOWrapper(io.BytesIO(data), codec)
    lines = (line.lstrip("\ufeff").rstrip("\x1a") for line in stream)
    if separator in _SPACES:
        for number, line in enumerate(lines, 1):
            yield number, [cell.strip('"') for cell in re.split(_SPACES[separator], line.strip())]
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    packed, number = False, 1
    try:
        for cells in reader:
            # Eurostat packs the dimensions into the first cell: "unit,sex,age,geo\TIME_PERIOD".
            packed = packed or (len(cells) > 1 and "," in cells[0] and "\\" in cells[0])
            if packed and cells:
                cells[:1] = cells[0].split(",")
            yield number, [cell.strip() for cell in cells]
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{name}, row {number}: {error}; look for a quotation mark left open") from None


def _worksheets(data: bytes, name: str, wanted: str | int | None) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    try:
        with collected_warnings():  # about styles, which are of no interest
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl has no exception of its own for a damaged workbook
        raise ModelError(f"{name}: cannot open the workbook ({error}); save it again as .xlsx") from None
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if wanted is not None:
        pages = [page for page in book.worksheets if page.title.strip().lower() == str(wanted).lower()]
        if not pages and isinstance(wanted, int) and 0 <= wanted < len(book.worksheets):
            pages = [book.worksheets[wanted]]
        if not pages:
            raise ModelError(f"{name}: there is no sheet {wanted!r}.{suggestion(wanted, book.sheetnames)}")
    for page in pages:
        label = f"{name}, sheet {page.title!r}"
        yield Sheet(label, "", _worksheet_rows(page, label), page.title)


def _worksheet_rows(page: Any, name: str) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    try:
        for number, cells in enumerate(page.iter_rows(values_only=True), 1):
            yield number, [_text(cell) for cell in cells]
    except (SyntaxError, ValueError, LookupError, zipfile.BadZipFile, zlib.error) as error:
        raise ModelError(f"{name}: the sheet is damaged ({error}); save it again") from None


def _frame_rows(frame: Any) -> Iterator[Row]:
    """The column labels as row 0, so that the data are numbered from 1."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise ModelError(f"a table is a file's path or a DataFrame, not {type(frame).__name__}")
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    index = frame.index
    if any(index.names) or not index.equals(frame.reset_index(drop=True).index):
        frame = frame.reset_index(allow_duplicates=True, names=[name or "" for name in index.names])
    for level in range(frame.columns.nlevels):
        yield 0, [_text(label) for label in frame.columns.get_level_values(level)]
    for number, cells in enumerate(frame.itertuples(index=False, name=None), 1):
        yield number, [_text(cell) for cell in cells]


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        # The exponent marks a true number, whose point can never be a thousands separator.
        text = repr(float(cell)).removesuffix(".0")
        return "" if text == "nan" else text + "e0" if re.search(r"\.\d{3}$", text) else text
    return "" if cell is None else str(cell).strip()
