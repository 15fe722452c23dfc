"""Knows who is in the network, and who cooperates with whom.

There is no coordinator. A peer has two kinds of knowledge, with different rules:

- Its *directory* is what it has heard of every peer. It spreads by gossip and may be out of date,
  and if it is lost, gossip brings it back.
- Its *agreements* are what it has promised. They are durable before they are visible, and a peer
  does not start without them. It announces them in its own record in the directory.

Agreements say what each row should contain. Nothing here touches a row: `p2pstore.cluster` folds
and unfolds until the rows match, and `p2pstore.membership` runs joins, departures and splits.

| Module       | Job                                                         |
|--------------|-------------------------------------------------------------|
| `mesh`       | `Mesh`, which connects the parts for the layers above       |
| `agreements` | Makes, keeps and ends agreements                            |
| `gossip`     | The directory, how it spreads, and the detection of silence |
| `departures` | Who has left, and who keeps each namespace now              |
"""
