"""The requests and replies of peers and clients, one module for each conversation.

A request's class name is its method name, and field names are sent as they are, so renaming either
changes the protocol. protocol/README.md says which changes keep a version. The messages of member
processes are in `disks.remote.messages`.

| Module | Between | About |
|---|---|---|
| `mesh` | Peers | Gossip, agreements and the election of heirs |
| `berths` | Peers | The choice of columns for a new agreement |
| `cluster` | Peers | Folding, decoding and health |
| `succession` | Peers | A leave, an eviction or a restore |
| `levels` | A client and its peer, and peers | Adding and withdrawing cycles |
| `objects` | A client and its peer, and that peer and the keeper | Buckets and keys |
| `disks` | A client and its peer | Adding, removing and listing disks |
| `control` | A client and its peer | Status, upkeep and changes of membership |
"""
