"""Churn as a CSV file: a time and an event on each line, and perhaps a peer and a downtime."""

import re
import unicodedata
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from p2pstore.errors import InvalidError
from p2pstore.lab.experiments.churn.schedule import KINDS, MAX_EVENTS, MAX_SECONDS, OUTAGES, Event
from p2pstore.lab.topology.formats.table import Row, read_table
from p2pstore.lab.topology.formats.text import NotATopologyError, read_text
from p2pstore.lab.topology.values import (
    did_you_mean,
    has_decimal_comma,
    latency_ms,
    located,
    shown,
    words,
)
from p2pstore.names import check_peer_name

# In the order of a file that has no header.
_COLUMNS = {
    "time": ("time", "timestamp", "t", "seconds", "at"),
    "event": ("event", "kind", "action", "type"),
    "peer": ("peer", "node", "site", "name"),
    "downtime": ("downtime", "duration"),
    "new": ("new", "half"),
}
_SECONDS_PER_UNIT = {
    unit: scale
    for scale, units in [
        (1e-3, "ms millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hour hours"),
        (86_400.0, "d day days"),
    ]
    for unit in units.split()
}
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MOMENT = "2026-03-01T12:00:05"
_UNIX_TIME = 10**9
# The years 1982 to 2064, as a spreadsheet counts days.
_SPREADSHEET_DAYS = range(30_000, 60_000)
_FORM = "write a CSV file with the header time,event,peer and lines such as 12.5,crash,p1"


def read_trace(path: Path, downtime: float, speedup: float = 1.0) -> tuple[list[Event], list[str]]:
    """The events, and notes on what was left out. `downtime` is for outages that state none."""
    rows = _rows(path)
    start = next((i for i, row in enumerate(rows) if _is_header(row) or _is_event(row)), None)
    if start is None:
        raise InvalidError(f"it has no header and no event: {_FORM}")
    header = rows[start] if _is_header(rows[start]) else None
    if start and not header:
        start = 0  # What is above may be a misspelt event, so it cannot pass for a title.
    notes = [f"line {row.line}, {row}, was skipped as a title" for row in rows[:start]]
    body = rows[start + bool(header) :]
    if not body:
        raise InvalidError(f"it has no events: {_FORM}")
    if len(body) > MAX_EVENTS:
        raise InvalidError(f"{len(body):,} events are above the limit of {MAX_EVENTS:,}")
    with located(f"line {rows[start].line}"):
        layout = _Layout(header or Row(0, tuple(_COLUMNS)), body)
    notes += (f"the column {shown(heading)} was not used" for heading in layout.unused)

    events = []
    for row in body:
        with located(f"line {row.line}"):
            events.append(layout.event(row, downtime, speedup))
    first = min(events, key=lambda event: event.seconds)
    origin = first.seconds if layout.dated or first.seconds >= _UNIX_TIME else 0.0
    if not (origin or layout.names_unit) and int(first.seconds) in _SPREADSHEET_DAYS:
        raise InvalidError(
            f"line {first.line}: the time {first.seconds:g} could be a spreadsheet's date: "
            f"write dates like {_MOMENT}, or head the column 'time (s)'"
        )
    events = [replace(e, seconds=round((e.seconds - origin) / speedup, 6)) for e in events]
    if late := next((e for e in events if e.seconds + e.downtime > MAX_SECONDS), None):
        raise InvalidError(
            f"line {late.line}: it ends more than {MAX_SECONDS:,} seconds after the start: "
            "count times from 0, or raise --speedup"
        )
    return events, notes


def _rows(path: Path) -> list[Row]:
    try:
        if not path.exists():
            raise InvalidError("no such file")
        return read_table(read_text(path), tsv=path.suffix.lower() == ".tsv").rows
    except NotATopologyError as error:
        raise InvalidError(f"{error.cause}: {_FORM}") from error


def _column(heading: str) -> str | None:
    """The first word decides, as in `time (s)` and `peer_id`, but `event time` is a time."""
    parts = words(heading)
    first = parts[1:2] if parts[:2] == ["event", "time"] else parts[:1]
    return next((name for name, known in _COLUMNS.items() if {*first} & {*known}), None)


def _is_header(row: Row) -> bool:
    return {"time", "event"} <= {*map(_column, row.cells)}


def _is_event(row: Row) -> bool:
    return row.cell(1).casefold() in KINDS


class _Layout:
    def __init__(self, header: Row, body: list[Row]) -> None:
        self.unused = [heading for heading in header.cells if heading and not _column(heading)]
        self._header = header
        self._positions: dict[str, int] = {}
        for position, heading in enumerate(header.cells):
            if (name := _column(heading)) and self._positions.setdefault(name, position) < position:
                raise InvalidError(
                    f"both {shown(self._cell(header, name))} and {shown(heading)} could be the "
                    f"{name}: keep one"
                )
        self._scales = {name: self._scale(name) for name in ("time", "downtime")}
        self._decimal_comma = any(
            has_decimal_comma(self._cell(row, name)) for row in body for name in self._scales
        )
        self.names_unit = words(self._cell(header, "time"))[-1] in _SECONDS_PER_UNIT
        self.dated = bool(_DATE.match(self._cell(body[0], "time")))

    def event(self, row: Row, downtime: float, speedup: float) -> Event:
        if len(row.cells) > len(self._header.cells):
            raise InvalidError(f"{row} has more fields than there are columns: name them all")
        word = self._cell(row, "event")
        if (kind := next((k for k in KINDS if k == word.casefold()), None)) is None:
            raise InvalidError(
                f"{shown(word)} is not an event{did_you_mean(word, KINDS)}: "
                f"write one of {', '.join(KINDS)}"
            )
        peer, new = (unicodedata.normalize("NFC", self._cell(row, n)) for n in ("peer", "new"))
        for name in filter(None, (peer, new)):
            check_peer_name(name)
        if new and kind != "split":
            raise InvalidError(f"only a split has a new half: remove {shown(new)}")
        if self._cell(row, "downtime"):
            downtime = self._seconds(row, "downtime") / speedup
            if downtime and kind not in OUTAGES:
                raise InvalidError(f"a {kind} has no downtime: leave that field empty")
        seconds = self._date(row) if self.dated else self._seconds(row, "time")
        return Event(seconds, kind, peer, downtime * (kind in OUTAGES), new, row.line)

    def _cell(self, row: Row, name: str) -> str:
        return row.cell(self._positions.get(name))

    def _scale(self, name: str) -> float:
        heading = self._cell(self._header, name)
        rest = [w for w in words(heading)[1:] if w not in ("time", "stamp", "in", "utc")]
        if rest and (len(rest) > 1 or rest[0] not in _SECONDS_PER_UNIT):
            raise InvalidError(f"the unit of {shown(heading)} is unknown: use ms, s, min, h or d")
        return _SECONDS_PER_UNIT[rest[0]] if rest else 1.0

    def _seconds(self, row: Row, name: str) -> float:
        text = self._cell(row, name)
        if clock := _CLOCK.fullmatch(text):
            return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", "."))
        number, scale = text, self._scales[name]
        if (unit := re.search(r"[a-zA-Z]+$", text)) and unit[0].lower() in _SECONDS_PER_UNIT:
            number, scale = text[: unit.start()], _SECONDS_PER_UNIT[unit[0].lower()]
        try:
            # With no unit left, this only reads a number, and refuses one that is ambiguous.
            value = latency_ms(number, decimal_comma=self._decimal_comma)
        except InvalidError:
            value = None
        if value is None or number.strip()[-1].isalpha():
            raise InvalidError(
                f"the {name} is {shown(text)}: write seconds, 0 or more, such as 1250 or 12.5"
                + (f", or dates like {_MOMENT}" if name == "time" else "")
            )
        return value * scale

    def _date(self, row: Row) -> float:
        text = self._cell(row, "time")
        try:
            moment = datetime.fromisoformat(text if _DATE.match(text) else "")
        except ValueError as error:
            raise InvalidError(
                f"the time is {shown(text)}: as the first event has a date, "
                f"write one like {_MOMENT}"
            ) from error
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
