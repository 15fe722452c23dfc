"""Brings a peer that has lost its home back under its own name and id.

A restore runs before any daemon does, and only makes a home. That home has a new key and a higher
incarnation, so the network turns away the old daemon if it ever returns. The new daemon then
rebuilds the data as it would after any other damage.

| Module | Job |
|---|---|
| `from_network` | Makes the home from an invitation, and from what other peers remember |
| `from_kit` | Makes it from a kit and the copy on the site's disks, even if no peer answers |
| `disks` | Reads those disks, and says whose they are and which copy is the newest |
| `phases` | Follows the new daemon's work for `status`, and tells the whole story |

Both ways ask under a *visitor's* id, which is random and never gossiped. Both refuse a peer that
still answers, or whose departure is final.
"""
