"""Remembers the changes whose flush failed.

The kernel goes on showing such a change, though the disk may never get it, and a second flush
succeeds without writing it. So it is not believed until it has been written again.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from p2pstore.disks.floors import Floor

MAX_ROWS = 65536


class Unflushed:
    """The rows of one folder whose visible files may differ from what is on the disk."""

    def __init__(self) -> None:
        self.staged: set[int] = set()
        """The rows whose staged file is to be removed before the row is shown."""
        self.current: set[int] = set()
        """The rows whose current file, or its absence, is to be rewritten before it is shown."""
        self.floors: dict[int, Floor] = {}
        """For each row whose floor could not be written, the earlier floor to show in its place."""

    def check_limit(self) -> None:
        """Raise EIO if no more failures can be remembered, so that no more writes are tried."""
        if len(self.staged) + len(self.current) + len(self.floors) >= MAX_ROWS:
            raise OSError(errno.EIO, "too many of its flushes have failed")

    @contextmanager
    def unless_done(self, rows: set[int], row: int) -> Iterator[None]:
        """Add `row` to `rows` if the block raises OSError, and take it out if it succeeds."""
        assert rows is self.staged or rows is self.current
        try:
            yield
        except OSError:
            rows.add(row)
            raise
        rows.discard(row)
