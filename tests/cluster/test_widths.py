"""The running totals of the row index equal what its pieces add up to."""

import random
import sqlite3

from p2pstore.cluster.rows import index
from p2pstore.cluster.rows.tables.widths import RowWidths
from p2pstore.model import codec
from p2pstore.model.manifest import Label, Piece

ME, NEIGHBOR, OTHER = CLUSTERS = [letter * 16 for letter in "abc"]


def shuffle(database, widths, chance):
    """Add and remove pieces as any release does, with nothing but the table `pieces`."""
    for _ in range(1500):
        cluster, row = chance.choice(CLUSTERS), chance.choice([chance.randrange(300), 2**40])
        database.execute("DELETE FROM pieces WHERE cluster = ? AND row = ?", (cluster, row))
        widths.pop((cluster, row), None)
        if width := chance.choice([0, 1, 500, 1000]):
            widths[cluster, row], name = width, chance.randbytes(16)
            piece = Piece(name, cluster, row, b"ab", 2 * width, width, name, Label(cluster, 1))
            database.execute(
                "INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, '', 1, ?, 0, ?)",
                (name, cluster, row, piece.size, codec.encode(piece)),
            )
    database.commit()


def test_totals_are_made_for_an_old_index_and_follow_every_change():
    database, widths, chance = sqlite3.connect(":memory:"), {}, random.Random(1)
    database.executescript(index.SCHEMA)
    shuffle(database, widths, chance)
    counted = RowWidths(database, ME)
    for _ in range(3):
        parity = {row: max(widths.get((c, row), 0) for c in CLUSTERS) for _, row in widths}
        own = sum(width for (cluster, _), width in widths.items() if cluster == ME)
        total = counted.total()
        assert (total.parity, total.own, total.own_bytes) == (sum(parity.values()), own, 2 * own)
        assert {row: counted.of(row).parity for row in parity} == parity
        zones = counted.zones(NEIGHBOR)
        assert 80 < len(zones) < 700
        for zone in zones:
            rows = [row for row in parity if zone.first <= row < zone.stop]
            others = [parity[row] for row in rows if (NEIGHBOR, row) not in widths]
            assert zone[2:] == (len(rows) - len(others), len(others), sum(others))
        shuffle(database, widths, chance)
    database.close()
