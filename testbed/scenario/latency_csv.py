"""Reads a matrix of round-trip times in ms, from row to column."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from testbed.errors import BadInput, unknown
from testbed.scenario.text import read_text
from transport.topology import Topology

MAX_REGIONS = 500
MAX_ROUND_TRIP_MS = 120_000
_TIME = re.compile(r"\+?(\d+(?:[.,]\d*)?|[.,]\d+)(e[+-]?\d{1,2})? ?(?:ms)?", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _split(text: str, delimiter: str) -> list[_Row]:
    """The rows that are not blank, without the columns that are blank throughout."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [_Row(reader.line_num, [" ".join(cell.split()) for cell in row]) for row in reader]
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]
    used = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if len(rows) > 2 * MAX_REGIONS or len(used) > MAX_REGIONS + 1:
        raise csv.Error(f"it has more than the limit of {MAX_REGIONS} regions")
    return [_Row(line, [cells[i] if i < len(cells) else "" for i in used]) for line, cells in rows]


def _table(text: str) -> list[_Row]:
    """Split on the delimiter that leaves the most cells, other than a decimal comma."""
    text = re.sub(r"(?i)\Asep=.\n", "\n", text)
    for delimiter in "\t;|":
        rows = _split(text, delimiter)
        if sum(sum(map(bool, row.cells)) > 1 for row in rows) > len(rows) / 3:
            return rows
    return _split(text, ",")


def _key(label: str) -> str:
    return re.sub(r"[-_ ]+", " ", unicodedata.normalize("NFKC", label).casefold())


def _round_trip_ms(cell: str, place: str, *, diagonal: bool, dots_group: bool) -> float:
    if diagonal and cell in ("", "-", "\N{EN DASH}", "\N{EM DASH}"):
        return 0.0
    time = _TIME.fullmatch(cell)
    if time is None:
        raise BadInput(f"{place}: expected a round-trip time in ms, found {cell!r}")
    if re.fullmatch(r"[1-9]\d{0,2}[.]\d{3}" if dots_group else r"[1-9]\d{0,2},\d{3}", time[1]):
        whole, fraction = re.split("[.,]", time[1])
        raise BadInput(f"{place}: {cell!r} is ambiguous; write {whole}{fraction} or {time[1]}0")
    ms = float(time[1].replace(",", ".") + (time[2] or ""))
    if ms > MAX_ROUND_TRIP_MS:
        raise BadInput(f"{place}: {cell} is past the limit of {MAX_ROUND_TRIP_MS:,} ms")
    return ms


def _with_labels(rows: list[_Row], path: Path) -> tuple[list[str], list[_Row]]:
    """The column labels, and the rows of times, each beginning with its label."""
    width = len(rows[0].cells)
    first = next((i for i, row in enumerate(rows) if any(map(_TIME.fullmatch, row.cells[1:]))), 0)
    if len(rows) - first == width and _TIME.fullmatch(rows[-1].cells[0]):  # one row per column
        if first == 0 and rows[0].cells[0] and not _TIME.fullmatch(rows[0].cells[0]):
            return rows[0].cells[1:], rows[1:]  # regions named by numbers
        if rows[first].cells[0] == "":
            return rows[first].cells[1:], rows[first + 1 :]
        header = rows[first - 1].cells if first else []
        names = header if header and all(header) else [str(i) for i in range(width)]
        return names, [
            _Row(row.line, [name, *row.cells])
            for name, row in zip(names, rows[first:], strict=True)
        ]
    if first == 0:
        raise BadInput(f"{path} needs a header with the regions' names, then a row for each region")
    header = rows[first - 1].cells
    # R writes no cell for the corner.
    return (header[:-1] if header[0] and not header[-1] else header[1:]), rows[first:]


def read_latency_csv(path: Path) -> Topology:
    try:
        rows = _table(read_text(path))
    except csv.Error as error:
        raise BadInput(f"cannot read {path}: {error}") from None
    if not rows:
        raise BadInput(f"{path} is empty")
    labels, rows = _with_labels(rows, path)
    columns = {_key(label): i for i, label in enumerate(labels)}
    if len(columns) != len(labels) or "" in columns:
        raise BadInput(f"{path}: each column of the header needs a name of its own")
    cells = [cell for row in rows for cell in row.cells[1:]]
    # Any comma that cannot be grouping thousands shows that commas are decimal marks here.
    decimal_commas = any(re.search(r"(^0,\d|\d,(\d{1,2}|\d{4,})(?!\d))", cell) for cell in cells)
    matrix: dict[int, list[float]] = {}
    for line, (label, *times) in rows:
        index = columns.get(_key(label))
        if index is None and not any(times) and len(matrix) == len(labels):
            continue  # a note under the table
        if index is None:
            raise BadInput(f"{path}, line {line}: {unknown('region', label, labels)}")
        if index in matrix:
            raise BadInput(f"{path}, line {line}: a second row for {label!r}")
        matrix[index] = [
            _round_trip_ms(
                cell,
                f"{path}, line {line}, column {labels[i]!r}",
                diagonal=i == index,
                dots_group=decimal_commas,
            )
            for i, cell in enumerate(times)
        ]
    for index, label in enumerate(labels):
        if index not in matrix:
            raise BadInput(f"{path} has a column for {label!r} but no row")
    return Topology.of_round_trips(labels, [matrix[index] for index in range(len(labels))])
