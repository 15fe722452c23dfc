"""Splits one peer into two, which become neighbors.

One half keeps the id and the namespaces, and the other, the *sibling*, gets a new home. Only the
cluster's own parity is rewritten: data shards, and everything at the neighbors, stay as they are
and are read through `model.lineage`.

`phases` checks the request and writes the halves' parity beside the old, while the peer serves. It
then stores the outcome, which is the moment of the split. `decision` defines that record, and turns
one home into two from it alone, so that any start can finish what a crash cut short.
"""
