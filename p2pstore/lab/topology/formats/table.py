"""Cut the text of a list into rows of cells. What the cells mean is decided elsewhere."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import MAX_LINKS
from p2pstore.lab.topology.formats.text import NotATopologyError
from p2pstore.lab.topology.values import is_quantity, is_unit, latency_scale, shown

# Room for every link in both directions, and for blank lines and comments between them.
MAX_LINES = 5 * MAX_LINKS
MAX_LINE_CHARACTERS = 4096
MAX_TITLES = 12

_SAMPLE_LINES = 200
_SEP_LINE = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
# A spreadsheet's #N/A or #REF! stands where a value should be, and must not pass for a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT_LINE = re.compile(rf'\s*"?(?:{_HASH}#*|%+|//)(.*)')
# The `#` in `Site #1` starts no comment: cutting there would leave another valid name.
_QUOTED_OR_COMMENT = re.compile(
    rf'("[^"]*")|(?:#(?=\s|$)|(?<=\s){_HASH}(?![\da-fA-F]{{6}}\b|\d)).*'
)
_ATTRIBUTES = re.compile(r"(?<=[\s,;|])\{(?:['\"].*)?\}$")
_SPACED_DECIMAL_COMMA = re.compile(r"(?:[^\s,;|]+ +)*\d+,\d+[^\W\d]*(?: +[^\s,;|]+)*")


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]
    attributes: str = ""
    """The `{...}` with which `networkx.write_edgelist` ends a line."""

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def check_width(self, width: int) -> None:
        if len(self.cells) > width:
            raise InvalidError(
                f"{self} has {len(self.cells)} fields, and at most {width} are expected: name "
                "every column in a header, and quote a value that holds the separator"
            )

    def __str__(self) -> str:
        return shown(" ".join(filter(None, self.cells)))


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    spaced: bool
    """Spaces separate the cells, so any phrase looks like a row."""
    caption: Row | None
    """The comment right above the first row, which may name the columns."""


def read_table(text: str, *, tsv: bool) -> Table:
    lines = _lines(text)
    first = next(index for index, line in enumerate(lines) if line.strip())
    declared = _SEP_LINE.fullmatch(lines[first].lstrip())
    if declared:
        lines[first] = ""
    caption, started = None, False
    attributes = {}
    for index, line in enumerate(lines):
        if comment := _COMMENT_LINE.match(line):
            line = ""
            if not started:
                caption = index + 1, comment[1].replace('"', "")
        elif "#" in line:
            line = _QUOTED_OR_COMMENT.sub(r"\1", line)
        if "{" in line and (found := _ATTRIBUTES.search(line.rstrip())):
            attributes[index + 1], line = found[0], line[: found.start()]
        lines[index] = line
        started = started or bool(line.strip(' \t,;|"'))
    separator = declared[1] if declared else _separator(lines, tsv)
    rows = [
        Row(row.line, row.cells, attributes.get(row.line, "")) for row in _split(lines, separator)
    ]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    captions = _split([caption[1]], separator) if caption else []
    return Table(
        [Row(row.line, row.cells[margin:], row.attributes) for row in rows] if margin else rows,
        separator == " ",
        Row(caption[0], captions[0].cells) if caption and captions else None,
    )


def _lines(text: str) -> list[str]:
    if text.count("\n") > MAX_LINES:
        raise NotATopologyError(
            f"the file is above the limit of {MAX_LINES:,} lines", "use fewer links"
        )
    lines = re.sub("[\u00a0\u202f]", " ", text).split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise NotATopologyError(
                f"line {number}: above the limit of {MAX_LINE_CHARACTERS:,} characters",
                "write one link per line",
            )
    return lines


def _separator_of(line: str) -> str:
    """Names hold no separator, so the first one decides, unless it is a decimal comma."""
    if len(line.split()) > 2 and _SPACED_DECIMAL_COMMA.fullmatch(line):
        return " "
    found = re.search(r"\t*+ *+([;|,])|\t", re.sub(r"^\d+,\d+ *\w*(?=[;|\t])", "_", line))
    return (found[1] or "\t") if found else " "


def _separator(lines: list[str], tsv: bool) -> str:
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    bare = [(n, re.sub(r'"[^"]*"', "_", line).strip()) for n, line in filled[:_SAMPLE_LINES]]
    # On a tie the later line wins, since an earlier one may be a title.
    votes = Counter(_separator_of(line) for _, line in reversed(bare))
    separator = max(votes, key=votes.__getitem__, default=" ")
    if separator != "\t" or tsv:
        return separator
    tabbed = [(number, line) for number, line in bare if "\t" in line]
    unclear = [(n, line) for n, line in tabbed if len(line.split()) > len(_cells(line, "\t"))]
    gaps = any("\t\t" in line for _, line in tabbed)
    if not unclear and len(tabbed) < len(bare) and "\t" in bare[0][1] and not gaps:
        return " "  # Typed with tabs here and spaces there.
    if unclear and all(fits_spaces(line) for _, line in tabbed):
        for number, line in unclear:
            if len(_cells(line, "\t")) == 2:
                raise InvalidError(
                    f"line {number}: {shown(lines[number - 1])} mixes tabs and spaces: put a tab "
                    "between all fields, and quotes around a name with a space"
                )
    return separator


def _cells(line: str, separator: str) -> list[str]:
    return [cell for cell in line.split(separator) if cell.strip()]


def fits_spaces(line: str) -> bool:
    """Whether `line` has the shape of a link when it is cut at spaces."""
    parts = _join_units(line.split())
    return len(parts) == 2 or (len(parts) == 3 and is_quantity(parts[2]))


def _join_units(parts: list[str]) -> list[str]:
    """Rejoin `12 ms` and `latency (ms)`. In `1 s`, the `s` is a peer."""
    joined: list[str] = []
    for part in parts:
        measured = bool(joined) and (
            latency_scale(joined[-1]) is not None or (len(parts) > 3 and is_quantity(joined[-1]))
        )
        if measured and is_unit(part.strip("()[]")) and (len(joined) != 1 or len(part) > 1):
            joined[-1] += f" {part}"
        else:
            joined.append(part)
    return joined


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    lines = [line + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    try:
        for record in reader:
            if any("\n" in cell for cell in record):
                # A stray quote would swallow the links below it. Strict parsing refuses that.
                spanned = lines[start : reader.line_num]
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            cells = [cell.strip() for cell in record]
            if separator == " " and any(is_unit(cell.strip("()[]")) for cell in cells):
                cells = _join_units(cells)
            while cells and not cells[-1]:
                cells.pop()
            if any(cell.strip(",;|") for cell in cells):
                rows.append(Row(start + 1, tuple(cells)))
            start = reader.line_num
    except (csv.Error, ValueError) as error:
        raise InvalidError(
            f"line {start + 1}: the quotes in {shown(lines[start].strip())} do not pair up: "
            "close or remove them"
        ) from error
    return rows
