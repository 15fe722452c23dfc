"""One peer's cluster: it stores pieces in rows, protects them at its neighbors, and recovers them.

A cluster has n = k + r members. In each row it holds at most one piece of its own, cut into k data
shards, and r parity shards. The parity covers that piece, and also the cross parities that
neighbors have folded in from their pieces in the same row. So a cluster reads its own data without
the network, and its neighbors can decode that data if the whole site is destroyed. Nothing here
knows of objects or keys. `protocol/README.md` defines the words.

Rules:

- The shards are the truth. The row index only makes them quick to query, and can be rebuilt.
- A piece is durable here before it is folded anywhere, and is dropped here only after every
  neighbor has unfolded it.
- Folding twice is unfolding, so every change first looks in the row's manifest.
- What is out of sight is neither lost nor garbage. "There is no more" needs enough members.
- No task waits for another peer while it holds a row's lock.
- Background work follows from what is stored, so a crash loses none of it.

Imports run down this table. A part tells those above it of a change through a `Signal`.

| Module | Job |
|---|---|
| `wiring` | Builds the parts and connects their signals |
| `health` | Reports on the cluster, and carries out an operator's commands |
| `splitting` | Prepares the shards of two halves for a split, or those of a new code |
| `pooling` | Moves and rebuilds the bands of a pool, as its disks come and go |
| `writing` | Chooses a row, stores a new piece in it, and has the piece folded |
| `folding` | Keeps the neighbors' parity in step, and removes dead pieces |
| `capacity` | Forecasts how much more fits, and limits what neighbors may take |
| `repair` | Finds and rebuilds missing or bad shards |
| `decoding` | Reads any cluster's piece, with other peers' help where it must |
| `rows` | Loads and changes one row atomically, and indexes all rows |
| `api` | The protocols and errors that the layers above may use |
"""
