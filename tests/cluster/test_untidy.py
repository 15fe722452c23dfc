"""Garbage that could not be deleted is tried again from one list, which outlives a restart."""

import sqlite3

from p2pstore.cluster.rows.tables.untidy import UntidyRows


def test_a_row_is_tried_three_times_and_then_left_to_the_next_scan():
    untidy = UntidyRows(database := sqlite3.connect(":memory:"))
    untidy.note(7)
    assert (untidy.due(10), untidy.within(range(10))) == ([], {7})
    untidy.retry_soon(7)
    for _ in range(3):
        untidy = UntidyRows(database)
        assert untidy.due(10) == [7]
        untidy.note(7)
        untidy.retry_soon(7)  # Tidying has failed again.
        untidy.count_attempt(7)
    assert (untidy.due(10), untidy.within(range(10))) == ([], {7})
    untidy.discard(7)
    assert untidy.within(range(10)) == set()
