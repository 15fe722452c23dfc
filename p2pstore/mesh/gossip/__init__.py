"""What each peer knows of all others, and how that spreads.

Knowledge travels as signed *statements*: a peer's record of itself, another's report of its
silence, and its departure. They are passed on as they were signed. Which of two statements wins
depends on their contents and never on a clock, so directories that keep exchanging them converge.
`Directory.merge` has the table.

A peer that is reported silent refutes that by signing its record again with a higher version. A
departure is never taken back. Being taken for dead ends no agreement.

| Module      | Job                                                                   |
|-------------|-----------------------------------------------------------------------|
| `protocol`  | Exchanges statements with other peers, and notices silent ones        |
| `directory` | Merges and stores statements, and answers questions about the network |
| `digests`   | Hashes that let two directories find where they differ                |
"""
