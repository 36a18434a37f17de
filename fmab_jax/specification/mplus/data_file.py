"""The data file, read as Mplus reads it: numbers in free or fixed format, and missing codes."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from fmab_jax import limits
from fmab_jax.errors import DataError
from fmab_jax.specification.mplus.command_options import Options
from fmab_jax.specification.mplus.language import Tokens, refusal
from fmab_jax.specification.mplus.lists import Names, check_length

_DESCRIPTOR = re.compile(r"(\d{0,5})(?:f?(\d{1,3})\.(\d{1,2})|[fi](\d{1,3})|(x))|t(\d{1,5})|/")
_GROUP = re.compile(r"(\d{0,5})\(([^()]*)\)")


def find_data(options: Options, folder: Path) -> tuple[Path, list[str]]:
    """The file that FILE names, from the input's `folder`, and a note if another stands in."""
    written = "".join(map(str.strip, options.text("data file").split("\n"))).strip("\"' ")
    path = Path(written.replace("\\", "/"))
    on_network = path.as_posix().startswith("//")
    if not on_network and _is_file(folder / path):
        return folder / path, []
    for beside in sorted(folder.iterdir(), key=lambda x: x.name != path.name):
        if beside.name.lower() == path.name.lower() and _is_file(beside):
            return beside, [f"{written} is not here, so {beside.name} beside the input was read."]
    raise DataError(
        f"Line {options.line('data file')}: there is no data file {written!r}. Put {path.name!r} "
        "beside the input, or correct FILE."
    )


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name that this system cannot have
        return False


def columns_in(path: Path, names: list[str], options: Options) -> dict[str, np.ndarray]:
    """The file's columns, with NaN for what is missing."""
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise DataError(f"{path.name} has more than {limits.MAX_FILE_BYTES:,} bytes.")
    symbols, codes = _missing(options, Names(names))
    most, tokens = limits.MAX_ANSWERS // len(names), options.tokens("data nobservations")
    wanted = tokens.count(limits.MAX_ROWS) if tokens else None
    free = "data format" not in options or options.text("data format").lower() == "free"
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = enumerate((line.rstrip("\n\x1a") for line in file), 1)
        records = _free(lines, len(names)) if free else _fixed(lines, len(names), options, symbols)
        numbers = (
            _number(cell, symbols, line, path)
            for line, cells in islice(records, min(wanted or most + 1, most + 1))
            for cell in cells
        )
        table = np.fromiter(numbers, float).reshape(-1, len(names))
    if not 0 < len(table) <= most:
        raise DataError(f"{path.name} must have from 1 to {most:,} rows of {len(names)} values.")
    columns = dict(zip(names, table.T.copy(), strict=True))
    for chosen, low, high in codes:
        for name in chosen:
            columns[name][(columns[name] >= low) & (columns[name] <= high)] = np.nan
    return columns


def _number(cell: str, symbols: set[str], line: int, path: Path) -> float:
    if cell in symbols:
        return math.nan
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if math.isfinite(value):
        return value
    remedy = f"Add MISSING = {cell};" if cell in (".", "*") else "Mplus's data have only numbers."
    raise DataError(f"Line {line} of {path.name} has {cell[:12]!r}, which is no number. {remedy}")


def _free(lines: Iterator[tuple[int, str]], width: int) -> Iterator[tuple[int, list[str]]]:
    """A record runs on until it is full, and the next starts on a new line."""
    cells: list[str] = []
    for number, line in lines:
        if "," in line and re.search(r"(^|,)\s*,", line):
            raise DataError(f"Line {number} of the data has an empty cell. Give it a missing code.")
        cells += line.replace(",", " ").split()
        if len(cells) >= width:
            yield number, cells[:width]
            cells = []
    if cells:
        raise DataError(
            f"The data end within a record, after {len(cells)} of its {width} values. Check that "
            "NAMES lists the file's columns."
        )


def _fixed(
    lines: Iterator[tuple[int, str]], width: int, options: Options, symbols: set[str]
) -> Iterator[tuple[int, list[str]]]:
    """A blank is 0 unless it is the missing code, and a number without a point has it implied."""
    fields = _fields(options)
    if len(fields) < width:
        line = options.line("data format")
        raise refusal(line, f"FORMAT has {len(fields)} fields, and NAMES has {width}.")
    while record := list(islice(lines, fields[-1][0] + 1)):
        if not any(text for _, text in record):
            continue
        if len(record) <= fields[-1][0]:
            raise DataError("The data end within a record. Check FORMAT.")
        cells = []
        for row, start, stop, decimals in fields[:width]:
            cell = record[row][1][start:stop].strip()
            if cell not in symbols and re.fullmatch(r"[+-]?\d*", cell):
                cell = f"{cell or 0}e-{decimals}"
            cells.append(cell)
        yield record[0][0], cells


def _fields(options: Options) -> list[tuple[int, int, int, int]]:
    """Each field's line within a record, its first and last place, and its decimals."""
    text, line = (
        options.text("data format").lower().replace("/", ",/,"),
        options.line("data format"),
    )
    check_length(len(text), line)
    while group := _GROUP.search(text):
        times = int(group[1] or 1)
        check_length((times * len(group[2]) + len(text)) // 8, line)
        text = f"{text[: group.start()]},{f'{group[2]},' * times}{text[group.end() :]}"
    fields, row, place = list[tuple[int, int, int, int]](), 0, 0
    for part in text.replace(",", " ").split():
        if not (found := _DESCRIPTOR.fullmatch(part)):
            raise refusal(line, f"FORMAT has {part!r}. It may have F, X, T and /.")
        times, size = int(found[1] or 1), int(found[2] or found[4] or 0)
        check_length(len(fields) + times, line)
        if part == "/":
            row, place = row + 1, 0
        elif found[6]:
            place = max(int(found[6]) - 1, 0)
        elif found[5]:
            place += times
        else:
            for _ in range(times):
                fields.append((row, place, place + size, int(found[3] or 0)))
                place += size
    return fields


def _missing(
    options: Options, known: Names
) -> tuple[set[str], list[tuple[list[str], float, float]]]:
    """The symbols for a missing value, and the ranges of codes with the columns that have them."""
    text = options.text("variable missing") if "variable missing" in options else ""
    # In (9 -99) the dash is a sign, and in (7-9), (7 - 9) and (-9--7) it makes a range.
    text = re.sub(r"(?<=\d)(\s+)(?=-[\d.])", r",\1", text)
    tokens, symbols, codes = Tokens.of(options.line("variable missing"), text), set(), []
    while tokens:
        if tokens.peek().word in (".", "*", "blank"):
            symbols.add(tokens.take().word.replace("blank", ""))
            continue
        names = known.listed(tokens)
        if not names:
            raise tokens.unexpected("ALL or a variable")
        tokens.expect("(")
        while not tokens.skip(")"):
            if tokens.peek().text in (".", "*"):
                symbols.add(tokens.take().text)
            else:
                low = high = tokens.number()
                if tokens.skip("-"):
                    high = tokens.number()
                if high < low:
                    raise refusal(tokens.line, "a range of missing codes must count up.")
                codes.append((names, low, high))
            check_length(len(codes), tokens.line)
            tokens.skip(",")
        tokens.skip(",")
    return symbols, codes
