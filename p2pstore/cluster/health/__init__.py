"""Reports what a cluster holds and how safe it is, and carries out an operator's commands.

Nothing here keeps state of its own. Each answer is worked out when it is asked for, from the index,
the workers and other peers.

Rules:

- "All is well" is a promise, so whatever cannot be checked counts as a problem.
- A piece's safety depends on every cluster within two links, and each of them is asked.
- Margins err on the low side.

| Module | Job |
|---|---|
| `vitals` | This cluster's own health and problems |
| `doctor` | Collects the health of the clusters nearby, and judges this one's protection |
| `protection` | The formula for the margin with help |
| `troubles` | Tells a keeper which of its pieces here are lost, displaced or not yet folded |
| `inventory` | Answers the layers above about the pieces that are here |
| `upkeep` | Scrubs and replaces members, and waits for repair |
"""
