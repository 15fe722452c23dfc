"""A peer's home folder: who the peer is, its settings, and how both survive the folder's loss.

The home holds the few small files that a daemon starts from. Each is replaced whole, and `identity`
is written last, so a folder without it is a home that was never used. The indexes in the home can
be rebuilt, and the data is on the members.

Shards are encrypted, and mean little without the agreements, splits and departures that a home
records. So the daemon keeps a sealed *copy* of its home on every member. The *kit* holds what never
changes and cannot be on the disks: the secret that opens that copy. From the two,
`membership.restore` brings a site back without any live peer.

| Module | Job |
|---|---|
| `home` | The files of a home, and how they are read and written |
| `settings` | `config.toml`, the one file that an operator edits |
| `places` | Opens the members that the settings list, and replaces one |
| `listening` | Keeps a port from one start to the next |
| `invitation` | The tokens that admit a peer, or a member process |
| `copy` | The format and the sealing of the copy |
| `copier` | Keeps the members' copies up to date while the daemon runs |
| `kit` | The recovery kit, as text that can be printed and typed in again |
"""
