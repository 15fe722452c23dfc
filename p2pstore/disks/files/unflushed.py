"""Changes whose flush failed.

The kernel goes on showing such a change, though the disk may never get it, and a second flush
succeeds without writing it. So it is not believed until it has been written again.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from p2pstore.disks.floors import Floor

MAX_ROWS = 65536


class Unflushed:
    def __init__(self) -> None:
        self.staged: set[int] = set()
        """The rows whose staged file is to be removed before the row is shown."""
        self.current: set[int] = set()
        """The rows whose current file, or its absence, is to be written again before that."""
        self.floors: dict[int, Floor] = {}
        """For the rows whose floor failed, the one before it."""

    def check_room(self) -> None:
        if len(self.staged) + len(self.current) + len(self.floors) >= MAX_ROWS:
            raise OSError(errno.EIO, "too many of its flushes have failed")

    @contextmanager
    def unless_done(self, rows: set[int], row: int) -> Iterator[None]:
        """Add `row` to `rows` if the block fails."""
        assert rows is self.staged or rows is self.current
        try:
            yield
        except OSError:
            rows.add(row)
            raise
        rows.discard(row)
