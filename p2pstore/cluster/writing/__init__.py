"""The write path: how a new piece gets a row, is stored in it, and is folded at the neighbors.

Rules:

- No piece is taken until the cluster can tell which of its rows are free.
- A piece is durable here before any neighbor is sent its cross parity.
- A write claims its row until it has tried every neighbor, and background work leaves that row
  alone. A fold that fails does not fail the write: it stays owed, and the result names it.

| Module | Job |
|---|---|
| `writer` | Stores and folds one piece |
| `allocator` | Chooses its row |
| `hosting` | Takes pieces that other keepers send, and passes them to the writer |
"""
