"""A table in a text file, as people type it and as spreadsheets save it."""

import csv
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd

Header = Callable[[Sequence[str]], bool]

LINE = "_line"  # the name of an index that counts the lines of a file
SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_SEPARATORS = "\t;|, "
_ABSENT = re.compile(r"|na|nan|n/a|#n/a|null|none|-+|\.+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def read_sheet(path: Path, is_header: Header, hint: str) -> pd.DataFrame:
    """Text, under a row that `is_header`; the index holds line numbers.

    Titles above it, empty rows and empty columns are left out. `hint` says what a header needs.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    text = str(charset_normalizer.from_path(path).best() or "").lstrip("\ufeff")
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        if (at := _header_line(rows, is_header)) is not None:
            break
    else:
        raise ValueError(f"{path} has no header that xtm knows. {hint}")
    comments = {n for n, line in enumerate(text.splitlines(), 1) if line.startswith("#")}
    header = rows[at]
    body = {n: row for n, row in rows.items() if n > at and n not in comments and row != header}
    if long := [line for line, row in body.items() if any(row[len(header) :])]:
        raise ValueError(
            f"Line {long[0]} of {path} has more cells than its header, {header}. Name every "
            "column, and quote any value that holds the separator."
        )
    cells = [(row + [""] * len(header))[: len(header)] for row in body.values()]
    table = pd.DataFrame(cells, pd.Index([*body], name=LINE), header, dtype=object)
    return table.loc[
        :, [bool(name) or any(row[k] for row in cells) for k, name in enumerate(header)]
    ]


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    """Those that are not empty, by line number. A header may be marked as a comment."""
    lines = (line.removeprefix("#") for line in text.splitlines(keepends=True))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return {line: row for line, row in rows if any(row)}


def _header_line(rows: dict[int, list[str]], is_header: Header) -> int | None:
    """The last row that may be one, above the first that holds a number."""
    found = None
    for line, row in rows.items():
        has_number = any(map(_NUMBER.fullmatch, row))
        if found is not None and has_number:
            break
        if len(row) > 1 and is_header(row):
            found = line
    return found


def is_absent(cells: pd.Series) -> np.ndarray:
    texts = (isinstance(cell, str) and bool(_ABSENT.fullmatch(cell)) for cell in cells)
    return cells.isna().to_numpy() | np.fromiter(texts, bool, len(cells))


def numbers(cells: pd.Series) -> np.ndarray:
    """NaN where a cell holds none. A comma is a decimal mark, unless it groups thousands."""
    if cells.dtype.kind in "iufb":
        return cells.to_numpy(float, na_value=np.nan)
    texts = [re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", str(cell)).replace("−", "-") for cell in cells]
    with_comma = [text for text in texts if re.fullmatch(r"[-+]?[\d.]*,[\d,.eE+-]+", text)]
    if with_comma and all(map(_GROUPED.fullmatch, with_comma)):
        if not any("." in text or text.count(",") > 1 for text in texts):
            raise ValueError(
                f"{with_comma[0]!r} may have a decimal comma or a comma between thousands. Write "
                "the numbers with a decimal point, and nothing between thousands."
            )
        texts = [text.replace(",", "") for text in texts]
    elif with_comma:
        texts = [t.replace(".", "").replace(",", ".") if "," in t else t for t in texts]
    return pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)


def dates(cells: pd.Series, years_suffice: bool = False) -> pd.DatetimeIndex:
    """NaT where a cell holds none.

    Day and month are in the only order that gives dates, or else in the one that gives even steps.
    If `years_suffice`, that order is no matter for dates that fall one to a year.
    """
    at, texts = pd.factorize(pd.Index([str(x) if re.search(r"\d", str(x)) else "" for x in cells]))
    leading = texts.str.extract(r"^(\d\d?)\D+(\d\d?)\D").astype(float).max()
    orders = [first for first in (False, True) if not leading[int(first)] > 12]
    if not orders:
        raise ValueError(
            "Some dates have the day first and others the month. Write them as YYYY-MM-DD."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the order, where a month is named
        found = [_parsed(texts, first) for first in orders]
    unevenness = [_unevenness(each.dropna().unique().sort_values()) for each in found]
    is_plain = min(unevenness) < 0.2 <= np.ptp(unevenness) or found[0].equals(found[-1])
    if not (is_plain or (years_suffice and found[0].dropna().unique().year.is_unique)):
        raise ValueError(
            f"{texts[np.argmax(found[0] != found[-1])]!r} may have the day or the month first. "
            "Write dates as YYYY-MM-DD."
        )
    return found[np.argmin(unevenness)][at]


def _parsed(texts: pd.Index, day_first: bool) -> pd.DatetimeIndex:
    usual, other = (
        pd.to_datetime(texts, errors="coerce", format="mixed", dayfirst=first, utc=True)
        for first in (False, day_first)
    )
    return usual.where(texts.str.match(r"\d{4}"), other).tz_convert(None)


def require(valid: np.ndarray, cells: pd.Series, what: str, table: str) -> None:
    """Raise on the first of the `cells` that is not `what` it should be."""
    if not valid.all():
        row = np.argmin(valid)
        place = f"line {cells.index[row]}" if cells.index.name == LINE else f"row {row}"
        raise ValueError(
            f"{cells.iloc[row]!r}, in {place} of {table}, is not {what}. Correct it, or remove "
            "that row."
        )


def _unevenness(times: pd.DatetimeIndex) -> float:
    """The log of the longest step over the shortest."""
    steps = abs(np.diff(times.to_numpy()) / np.timedelta64(1, "s"))
    return float(np.log(steps.max() / steps.min())) if len(steps) else 0.0
