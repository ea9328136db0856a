"""Demographic tables, read in four steps that `reader` strings together.

cells      a file, workbook or DataFrame becomes rows of text
layout     `headers` finds the table, `layout` its columns, `records` its values, and `choices` the wanted
meaning    which quantity that is, and whether it is the one asked for; `plausible` checks the values
table      `grids` arranges ages and periods and `gaps` fills them; `table` makes the function of age and time

Every word that the steps know is in `vocabulary`; `labels` applies it to one cell.
"""

from fde.io.tables.reader import read_table

__all__ = ["read_table"]
