"""The few facts that a catalog keeps beside its segments and keys."""

import sqlite3
from collections.abc import Iterable

from p2pstore.model.spans import Span

_CONFIRMED = "neighbors-confirmed"
_UNUSED = "unused"
_SPARED = "spared"
_WITHHELD = "withheld"
_MAX_UNUSED = 16


class Flags:
    """What a keeper has learned about other starts of its home, kept in the catalog's database.

    Each change commits at once. If the database is lost, the flags are worked out anew from labels.
    `read.reprieves` explains spared and withheld segments.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database
        self._withheld = [number for (number,) in self._read(_WITHHELD)]

    @property
    def confirmed(self) -> bool:
        """Whether the neighbors have listed every segment since the catalog was made."""
        return bool(
            self._db.execute("SELECT 1 FROM flags WHERE name = ?", (_CONFIRMED,)).fetchone()
        )

    def confirm(self) -> None:
        with self._db:
            self._db.execute("INSERT OR IGNORE INTO flags VALUES (?)", (_CONFIRMED,))

    @property
    def unused(self) -> tuple[Span, ...]:
        """The highest runs of numbers that some start gave up because nobody had a piece."""
        return tuple((first, stop) for first, stop in self._read(_UNUSED))

    def note_unused(self, spans: Iterable[Span]) -> None:
        """Add these runs to `unused`, which keeps only the highest few."""
        known = self.unused
        if (latest := tuple(sorted({*known, *spans})[-_MAX_UNUSED:])) != known:
            self._write(_UNUSED, latest)

    @property
    def spared(self) -> list[int]:
        """The segments that are to be written anew before they die.

        This home stored them and another start took them for unused numbers, or they were withheld
        until an operator gave up what came later.
        """
        return [number for (number,) in self._read(_SPARED)]

    def set_spared(self, numbers: Iterable[int]) -> None:
        self._write(_SPARED, [(number,) for number in numbers])

    @property
    def withheld(self) -> list[int]:
        """The segments that this home has, and that a later history of it declared dead."""
        return list(self._withheld)

    def set_withheld(self, numbers: Iterable[int]) -> None:
        self._withheld = sorted(numbers)
        self._write(_WITHHELD, [(number,) for number in self._withheld])

    def _read(self, kind: str) -> list[list[int]]:
        found = self._db.execute("SELECT name FROM flags WHERE name LIKE ?", (f"{kind} %",))
        return sorted([*map(int, name.split()[1:])] for (name,) in found)

    def _write(self, kind: str, values: Iterable[tuple[int, ...]]) -> None:
        with self._db:
            self._db.execute("DELETE FROM flags WHERE name LIKE ?", (f"{kind} %",))
            names = [(" ".join([kind, *map(str, value)]),) for value in values]
            self._db.executemany("INSERT OR IGNORE INTO flags VALUES (?)", names)
