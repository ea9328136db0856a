"""From a file or a DataFrame to numbered rows of text. Separators and workbooks end here."""

import csv
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from fde.errors import ModelError, suggestion
from fde.io import sources
from fde.io.tables.request import is_position, listed

Row = tuple[
    int, list[str]
]  # Cells may have spaces round them, since most rows of a large file are never read.

HEAD_ROWS = 200  # in which the header must lie
_SPACES = {"spaces": str.split, "wide spaces": re.compile(r"\s{2,}|\t").split}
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


def sheets(source: Any, sheet: Any, encoding: str | None) -> Iterator[Sheet]:
    """Every reading of ``source`` that might hold the table: each worksheet, or each separator."""
    if not isinstance(source, str | os.PathLike):
        yield Sheet("the DataFrame", "", _frame_rows(source))
        return
    name = str(source)
    data, is_workbook = sources.unpacked(Path(source))
    if is_workbook:
        yield from _worksheets(data, name, sheet)
        return
    if sheet is not None:
        raise ModelError(f"{name}: only a workbook has sheets; leave out 'sheet'")
    data = sources.as_utf8(data, name, encoding)
    for separator in _SEPARATORS:
        yield Sheet(name, separator, _text_rows(data, separator, name))


def _text_rows(data: bytes, separator: str, name: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    if separator in _SPACES:
        split: Any = _SPACES[separator]
        for number, line in enumerate(lines, 1):
            cells = split(line.strip())
            yield number, [cell.strip('"') for cell in cells] if '"' in line else cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in islice(reader, HEAD_ROWS):
            if _packs(cells):
                for packed in filter(None, chain([cells], reader)):
                    yield reader.line_num, packed[0].split(",") + packed[1:]
                return
            yield number, cells
            number = reader.line_num + 1
        if b'"' not in data:  # Plain splitting is twice as fast.
            yield from enumerate(map(str.split, lines, repeat(separator)), number)
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{name}, row {number}: {error}; look for a quotation mark left open") from None


def _packs(cells: list[str]) -> bool:
    """Whether a header packs several columns into its first cell, parted by commas and a backslash."""
    return len(cells) > 1 and "," in cells[0] and "\\" in cells[0]


def _worksheets(data: bytes, name: str, wanted: Any) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    except (CalamineError, OSError) as error:
        raise ModelError(f"{name}: the workbook is damaged or locked ({error}); save it again") from None
    pages = [page for page in book.sheets_metadata if page.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        titles = [page.name for page in pages if page.visible == SheetVisibleEnum.Visible]
    else:
        titles = [_sheet_named(choice, [page.name for page in pages], name) for choice in listed(wanted)]
    for title in titles:
        label = f"{name}, sheet {title!r}"
        yield Sheet(label, "", _worksheet_rows(book, title, label), title)


def _sheet_named(wanted: Any, titles: list[str], name: str) -> str:
    for title in titles:
        if title.strip().lower() == str(wanted).strip().lower():
            return title
    if is_position(wanted) and 0 <= wanted < len(titles):
        return titles[wanted]
    raise ModelError(f"{name}: there is no sheet {wanted!r}.{suggestion(wanted, titles)}")


def _worksheet_rows(book: Any, title: str, name: str) -> Iterator[Row]:
    from python_calamine import CalamineError

    try:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except (CalamineError, OSError) as error:
        raise ModelError(f"{name}: the sheet is damaged ({error}); save it again") from None
    for number, cells in enumerate(rows, 1):
        while cells and cells[-1] == "":
            cells.pop()
        yield number, [_text(cell) for cell in cells]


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
