"""Keeps the neighbors' parity in step with this cluster's pieces, and this cluster's with theirs.

The agreements say what each row should contain, and the manifests say what it does. A sender for
each neighbor *audits* it, by asking which pieces it holds, and then folds or unfolds until the two
match. Nothing is logged for later, so one mechanism serves a failed write, a restart, a new link,
an unlink and a rebuilt site.

Two kinds of piece have lost their place. A *stray* is a piece of this cluster that a neighbor holds
and this cluster does not know. An *orphan* is a fold that is held here under no agreement.

Rules:

- A request may be repeated or delayed. The manifest makes the first harmless, and a ticket the
  second.
- A piece is dropped only after every neighbor has unfolded it, since they need it until then to
  decode each other's data.
- New protection comes before old is removed: owed folds are sent before anything is unfolded.
- A neighbor is told that it has everything only when this cluster knows all its own pieces.

| Module | Job |
|---|---|
| `reconciler` | Keeps a sender for each agreement, and folds a new piece at all of them |
| `sender`, `senders` | Audit one neighbor and send what it is owed; the set of all senders |
| `receiver` | Folds and unfolds what neighbors send |
| `recall` | Asks the neighbors to send again the folds that were lost here |
| `retirer` | Unfolds and drops dead pieces, and removes orphans |
| `orphans` | Checks that no other piece needs one that is to be refolded away |
| `guests` | Retires other keepers' pieces when they say so |
| `strays` | Decides whether a stray is adopted, unfolded or kept |
| `hazards` | Lists the rows that are not safe for this cluster's pieces |
| `readiness` | Says how much the cluster can see, and its margin |
| `completion` | Decides when to tell neighbors, and to mark new members, that all is there |
| `safeguards` | Answers whether parity may be given up |
"""
