"""Reading draws from CSV, as CmdStan, R, Julia, Fortran, pandas and spreadsheets write it.

This module finds a file's cells and its header, and `inputs.columns` reads the names. The model
says how many numbers a draw has. That settles most of what a bare file leaves open, such as whether
its first column counts the rows. Whatever stays ambiguous is refused, with its cause.
"""

import codecs
import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from regcvx.errors import FileFormatError
from regcvx.inputs.columns import Column, ReadTable, chains_in, is_bookkeeping
from regcvx.inputs.entries import Wanted

TABLES = (".csv", ".tsv", ".txt")
# Fortran writes D for the exponent of a double, and no letter at all if that has three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([+-]?\d+)|(?<=\.\d|\d\d)([+-]\d{3}))?"
)
_MISSING = frozenset({"", "na", "nan", "missing", "null", "inf", "-inf", "#n/a"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a decimal comma, or a separator of thousands
_COMMENT = re.compile(r"sep=|\s*#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors begin with # too
_INDEXED = re.compile(r"[^\W\d].*[\d\])]")  # a name such as x1 or x[1]
_TRIED = 20  # lines, on which a delimiter is tried
_Line = tuple[int, str]  # a line's number, and its text
_Row = tuple[int, list[str]]  # a line's number, and its fields


def read_table(path: Path, wanted: Wanted, draws_last: bool) -> ReadTable:
    """Return the file's chains, and sentences on what was read. A draw is a row, or a column."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    size, hint = math.prod(wanted.shape or ()), ""
    try:
        lines, comments = _lines(_text(path))
        delimiter = _delimiter(lines)
        rows, header = _without_header(_rows(lines, delimiter))
        _check_comments(comments, rows, delimiter)
        names = _names(rows, header or _header_in(comments, rows[0], delimiter), delimiter)
        if draws_last:
            columns = _from_rows(rows, names)
        else:
            hint = ". If each column is a draw, pass --draws-last" if len(rows) == size else ""
            columns = _without_row_names(_columns(rows, names), size) + _warmup(comments, rows)
        return chains_in(columns, wanted)
    except (ValueError, csv.Error) as error:
        cause = str(error).replace("variable=", "--variable")
        raise FileFormatError(f"can't read {path}: {cause}{hint}") from None


def _text(path: Path) -> str:
    """Return the file's text, from UTF-8 or UTF-16."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    elif b"\0" in content:
        raise ValueError("it is not a text file")
    else:
        text = content.decode("utf-8-sig", errors="replace")
    return text.replace("\N{MINUS SIGN}", "-")


def _lines(text: str) -> tuple[list[_Line], list[_Line]]:
    """Return the lines that have any fields, and the comments."""
    found: tuple[list[_Line], list[_Line]] = [], []
    for k, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if line.strip(' \t,;"|\x1a') or line.count('"') % 2:
            found[bool(_COMMENT.match(line))].append((k, line))
    if not found[0]:
        raise ValueError("it is empty")
    return found


def _delimiter(lines: list[_Line]) -> str:
    """Return a delimiter that splits the last lines alike, into as many numbers as any does."""
    last = re.sub(r'"[^"]*"', "x", "\n".join(line for _, line in lines)).split("\n")[-_TRIED:]
    present = [each for each in ";\t|," if each in last[-1].strip()]
    last = [line.strip() for line in last[len(last) // 2 :]]
    alike = [each for each in present if len({line.count(each) for line in last}) == 1]
    alike.sort(key=lambda each: -sum(_is_number(field.strip()) for field in last[-1].split(each)))
    return [*alike, *present, " "][0]


def _rows(lines: list[_Line], delimiter: str) -> list[_Row]:
    """Return each row's fields. A quoted remark may run over several lines."""
    texts = (line.strip() if delimiter == " " else line for _, line in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    rows = [(lines[reader.line_num - 1][0], [field.strip() for field in own]) for own in reader]
    if reader.line_num > len(rows) and sum(line.count('"') for _, line in lines) % 2:
        raise ValueError("it has a quotation mark that is never closed")
    while all(fields and not fields[-1] for _, fields in rows[1:] or rows):  # trailing delimiters
        rows = [(k, fields if fields[-1] else fields[:-1]) for k, fields in rows]
    return [(k, _rejoined(fields) if k <= lines[0][0] else fields) for k, fields in rows]


def _rejoined(fields: list[str]) -> list[str]:
    """Return a header's names, of which x[1,2] or x(  1) was split in two if it had no quotes."""
    names: list[str] = []
    for field in fields:
        if names and re.search(r"[\[(][\d,]*$", names[-1]) and re.fullmatch(r"[\d,]+[\])]?", field):
            names[-1] += f",{field}" if names[-1][-1].isdigit() else field
        else:
            names.append(field)
    return names


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def _is_name(field: str) -> bool:
    return not _is_number(field) and field.lower() not in _MISSING


def _without_header(rows: list[_Row]) -> tuple[list[_Row], list[str] | None]:
    """Drop the lines above the numbers, and return the header: the last, or one with indices."""
    header, width = None, len(rows[-1][1])
    while rows:
        fields = rows[0][1]
        titled = _is_name(fields[0]) and not any(fields[1:])
        named = any(map(_is_name, fields[1:])) and not any(map(_is_number, fields))
        # pandas numbers its columns from 0, and a spreadsheet's user from 1.
        numbers = list(filter(_is_number, fields))
        counted = header is None and len(numbers) > 1 and _counts(numbers)
        if not (titled or named or (counted and _not_all_whole(rows[1:]))):
            return rows, header
        if titled and width > 1:
            header = None
        elif _indexed_names(fields) >= _indexed_names(header or []):  # and not a row of units
            header = fields
        rows = rows[1:]
    raise ValueError("it holds no numbers")


def _indexed_names(fields: list[str]) -> int:
    """Return how many of the fields look like the name of an entry, such as x1 or x[1]."""
    return sum(bool(_INDEXED.fullmatch(field)) for field in fields)


def _counts(fields: list[str]) -> bool:
    """Return whether the fields count up from 0 or from 1, though perhaps sorted as text."""
    counts = ([str(k + start) for k in range(len(fields))] for start in (0, 1))
    return any(fields in (own, sorted(own)) for own in counts)


def _not_all_whole(rows: list[_Row]) -> bool:
    return any(_is_number(field) and not field.isdigit() for _, own in rows for field in own)


def _header_in(comments: list[_Line], first: _Row, delimiter: str) -> list[str] | None:
    """Return the names in the last comment above the numbers, as `numpy.savetxt` writes them."""
    text = [line for k, line in comments if k < first[0]][-1:]
    for separator in (delimiter, ",", None) if text else ():
        names = _rejoined([name.strip() for name in text[0].lstrip("# ").split(separator)])
        if len(names) == len(first[1]) and _indexed_names(names) > 1:
            return names
    return None


def _check_comments(comments: list[_Line], rows: list[_Row], delimiter: str) -> None:
    """Raise if a comment may be a draw, in a table whose rows begin with a remark."""
    first = rows[0][1]
    if _is_number(first[0]) or len(first) < 2:
        return
    for k, line in comments:
        fields = _rows([(k, line)], delimiter)[0][1]
        if len(fields) == len(first) and any(map(_is_number, fields[1:])):
            raise ValueError(
                f"line {k} begins with #, and may be a comment or a draw. Remove the line, or put "
                "its remark in quotation marks"
            )


def _names(rows: list[_Row], header: list[str] | None, delimiter: str) -> list[str]:
    """Return a name for each column, once all rows are seen to have as many fields."""
    width = len(rows[0][1])
    for line, fields in rows:
        if len(fields) != width:
            advice = {
                ",": ". Decimal commas need semicolons or tabs between the fields",
                " ": ". Numbers of a fixed width need a space between them",
            }
            raise ValueError(
                f"line {line} has {len(fields)} fields, and line {rows[0][0]} has {width}"
                + advice.get(delimiter, "")
            )
    if header is None or not _indexed_names(header) and len(header) < width - 1:
        return [""] * width
    if len(header) < width - 1 or _indexed_names(header[width:]):
        raise ValueError(f"its header has {len(header)} names, and its rows have {width} fields")
    return [""] * (len(header) == width - 1) + header[:width]  # R gives row names no title


def _columns(rows: list[_Row], names: list[str]) -> list[Column]:
    """Return a column for each name."""
    lines = [line for line, _ in rows]
    cells = list(zip(*(fields for _, fields in rows), strict=True))
    columns = [_column(name, lines, own) for name, own in zip(names, cells, strict=True)]
    _check_decimal_mark([(lines, own) for own, c in zip(cells, columns, strict=True) if not c.flaw])
    return columns


def _from_rows(rows: list[_Row], header: list[str]) -> list[Column]:
    """Return the columns of a file that has a draw in each of its own, and may name its rows."""
    first = [fields[0] for _, fields in rows]
    labelled = all(map(_is_name, first)) or _counts(first) or (any(header) and not header[0])
    parts = [([line] * (len(fields) - labelled), fields[labelled:]) for line, fields in rows]
    names = first if labelled else [""] * len(rows)
    columns = [_column(name, *part) for name, part in zip(names, parts, strict=True)]
    _check_decimal_mark([part for part, c in zip(parts, columns, strict=True) if not c.flaw])
    return columns


def _column(name: str, lines: list[int], fields: Sequence[str]) -> Column:
    """Return the fields as numbers; or as text, with the first that isn't one."""
    matches = [_NUMBER.fullmatch(field) for field in fields]
    values = [float(f"{m[1].replace(',', '.')}e{m[2] or m[3] or 0}") for m in matches if m]
    if len(values) == len(fields):
        return Column(name, np.array(values))
    k = matches.index(None)
    kind = "a missing or infinite value" if fields[k].lower() in _MISSING else "no plain number"
    flaw = f"line {lines[k]} has {fields[k]!r:.40}, which is {kind}"
    words = sum(_is_name(field) or not field for field in fields)
    return Column(name, np.array(fields, dtype=object), flaw, 2 * words > len(fields))


def _check_decimal_mark(numbers: list[tuple[list[int], Sequence[str]]]) -> None:
    """Raise if commas in these fields, which come with their lines, may not be decimal marks."""

    def having(mark: str) -> Iterator[tuple[int, str]]:
        return (
            (k, f) for ks, fields in numbers for k, f in zip(ks, fields, strict=True) if mark in f
        )

    if not (comma := next(having(","), None)):
        return
    if point := next(having("."), None):
        raise ValueError(
            f"line {comma[0]} has {comma[1]!r} and line {point[0]} has {point[1]!r}, so the "
            "decimal mark is ambiguous. Write numbers with one mark, and no separator of thousands"
        )
    if all(_GROUPED.fullmatch(field) for _, field in having(",")):
        raise ValueError(
            f"in {comma[1]!r} on line {comma[0]}, the comma may be a decimal mark or may "
            "separate thousands. Write the numbers with decimal points"
        )


def _without_row_names(columns: list[Column], size: int) -> list[Column]:
    """Drop a first column that names or numbers the rows."""
    first, *others = columns
    if others and not first.name and others[0].name:
        return others
    if (
        first.flaw
        or len(first.cells) < 2
        or _INDEXED.fullmatch(first.name)
        or is_bookkeeping(first.name)
    ):
        return columns
    width = sum(not (each.remarks or is_bookkeeping(each.name)) for each in columns)
    whole = np.all(first.cells % 1 == 0) and first.cells.min() >= 0
    if whole and width == size + 1 and len(np.unique(first.cells)) == len(first.cells):
        return others
    if whole and width == size and len(first.cells) > 2 and np.all(np.diff(first.cells) == 1):
        raise ValueError(
            f"its first column counts the rows, which leaves {size - 1} columns for draws of "
            f"{size} entries"
        )
    return columns


def _warmup(comments: list[_Line], rows: list[_Row]) -> list[Column]:
    """Return a column that marks the warm-up, if CmdStan's comments say that it was saved."""
    lines = np.array([line for line, _ in rows])
    ends = [k for k, text in comments if "Adaptation terminated" in text]
    found = (re.match(r"#\s*(\w+)\s*=\s*(\w+)", text) for _, text in comments)
    settings = {match[1]: match[2].lower() for match in found if match}
    if ends:
        marks = lines < ends[0]
    elif (
        settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param"
    ):
        steps = int(settings.get("num_warmup", settings.get("warmup", 0)))
        marks = np.arange(len(rows)) * int(settings.get("thin", 1)) < steps
    else:
        return []
    return [Column("warmup__", marks.astype(float))]
