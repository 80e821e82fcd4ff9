"""Reading draws from CSV, as R, Julia, pandas and spreadsheets write it.

The model says how many numbers a draw has. That settles most of what a bare file leaves open, such
as whether its first column counts the rows. Whatever stays ambiguous is refused, with its cause.
"""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from regcvx.errors import FileFormatError
from regcvx.inputs.arrays import Array

TABLES = (".csv", ".tsv", ".txt")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = frozenset({"", "na", "nan", "missing", "null", "inf", "-inf", "#n/a"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal comma, or a separator of thousands
_COMMENT = re.compile(r"sep=|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors begin with # too
_Row = tuple[int, list[str]]  # a line's number, and its fields


def read_table(path: Path, size: int, draws_last: bool) -> Array:
    """Return the file's numbers, for draws of `size` entries in its rows, or else its columns."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        rows, header = _without_header(_rows(_text(path)))
        width = len(rows[0][1])
        for line, fields in rows:
            if len(fields) != width:
                raise ValueError(
                    f"line {line} has {len(fields)} fields, and line {rows[0][0]} has {width}. "
                    "Decimal commas need semicolons or tabs between the fields"
                )
        rows = _without_counters(rows, header, size, draws_last)
        return _numbers(rows)
    except (ValueError, csv.Error) as error:
        raise FileFormatError(f"can't read {path}: {error}") from None


def _text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is not a text file")
    return content.decode("utf-8-sig", errors="replace").replace("\N{MINUS SIGN}", "-")


def _rows(text: str) -> list[_Row]:
    """Return the fields of each line that has any, split at the delimiter of the last line."""
    lines = [
        (k, line)
        for k, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;"|\x1a') and not _COMMENT.match(line)
    ]
    if not lines:
        raise ValueError("it is empty")
    last = re.sub(r'"[^"]*"', "x", lines[-1][1]).strip()
    delimiter = next((each for each in ";\t|," if each in last), " ")
    rows = []
    for k, line in lines:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        rows.append((k, [field.strip() for field in fields]))
    while all(not fields[-1] for _, fields in rows[1:] or rows):  # trailing delimiters
        rows = [(k, fields if fields[-1] else fields[:-1]) for k, fields in rows]
    return rows


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def _is_name(field: str) -> bool:
    return not _is_number(field) and field.lower() not in _MISSING


def _without_header(rows: list[_Row]) -> tuple[list[_Row], list[str] | None]:
    """Drop the lines above the numbers, and return the last of those as the header."""
    header, width = None, len(rows[-1][1])
    while rows:
        fields = rows[0][1]
        titled = _is_name(fields[0]) and not any(fields[1:])
        named = any(map(_is_name, fields[1:])) and not any(map(_is_number, fields[1:]))
        # pandas numbers its columns from 0, and a spreadsheet's user from 1.
        counted = header is None and width > 1 and _counts(fields[not fields[0] :])
        if not (titled or named or (counted and _not_all_whole(rows[1:]))):
            return rows, header
        header, rows = None if titled and width > 1 else fields, rows[1:]
    raise ValueError("it holds no numbers")


def _counts(fields: list[str]) -> bool:
    return any(fields == [str(k + start) for k in range(len(fields))] for start in (0, 1))


def _not_all_whole(rows: list[_Row]) -> bool:
    return any(not field.isdigit() for _, fields in rows for field in fields)


def _without_counters(
    rows: list[_Row], header: list[str] | None, size: int, draws_last: bool
) -> list[_Row]:
    """Drop a first column of row names."""
    first, width = [fields[0] for _, fields in rows], len(rows[0][1])
    distinct_integers = all(map(str.isdigit, first)) and len(set(first)) == len(first) > 1
    unnamed = header is not None and (len(header) == width - 1 or not header[0])
    named = all(map(_is_name, first)) or (unnamed and width > 1)
    counted = _counts(first) if draws_last else distinct_integers and width == size + 1
    if named or counted:
        return [(k, fields[1:]) for k, fields in rows]
    if not draws_last and width == size and _counts(first) and len(first) > 2:
        raise ValueError(
            f"its first column counts the rows, which leaves {size - 1} columns for draws of "
            f"{size} entries"
        )
    if not draws_last and width > size and len(rows) != size:
        columns = f" ({', '.join(header):.80})" if header else ""
        raise ValueError(
            f"it has {width} columns{columns}, and a draw has {size} entries, so it is unclear "
            "which columns hold x. Keep only those, and perhaps a first one of row names"
        )
    return rows


def _numbers(rows: list[_Row]) -> Array:
    for line, fields in rows:
        for field in (field for field in fields if not _is_number(field)):
            kind = "a missing or infinite value" if field.lower() in _MISSING else "no plain number"
            raise ValueError(f"line {line} has {field!r:.40}, which is {kind}")
    commas = [(line, field) for line, fields in rows for field in fields if "," in field]
    points = [(line, field) for line, fields in rows for field in fields if "." in field]
    if commas and points:
        raise ValueError(
            f"line {commas[0][0]} has {commas[0][1]!r} and line {points[0][0]} has "
            f"{points[0][1]!r}, so the decimal mark is ambiguous. Write numbers with one mark, and "
            "no separator of thousands"
        )
    if commas and all(_GROUPED.fullmatch(field) for _, field in commas):
        raise ValueError(
            f"in {commas[0][1]!r} on line {commas[0][0]}, the comma may be a decimal mark or may "
            "separate thousands. Write the numbers with decimal points"
        )
    return np.array([[float(field.replace(",", ".")) for field in fields] for _, fields in rows])
