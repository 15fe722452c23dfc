"""Runs one peer: builds the layers below, connects them, and routes requests to them.

A start goes through these modules in order:

| Module | Job |
|---|---|
| `process` | Locks the home, and sets up TLS and the control socket on a real machine |
| `rollcall` | Asks other peers whether this home is a copy, or is out of date |
| `peer` | Listens, runs the parts, builds them anew after a split, and retires the home |
| `assembly` | Builds the parts, lowest first, and connects their signals and routes |
| `epoch` | Stores the number that tells this start from all earlier ones |

While it runs, `routing` takes each request to its part, and `status` says how the peer is doing.
Three modules serve commands that need no running peer: `enrol` makes homes, `recovery` saves a kit
and restores from one, and `member_process` serves one folder to a peer elsewhere.

The rules:

- A peer has one daemon. The lock guards its home, and the roll call guards against copies of it.
- Only `assembly` sees more of the cluster than `cluster.api`.
- Only `process` and those three modules use the real machine. The others are given a runtime and a
  network, so the simulator runs them unchanged.
"""
