"""Frees a kept namespace's space, and moves its segments out of places where they cannot stay.

Segments never change, so both come down to the same three steps: copy what is still needed into new
segments, wait until the copies are folded everywhere, and declare the old ones dead in a note. Only
then do clusters drop them. A crash between any two steps leaves at worst a spare copy.

- Nothing is freed until the keeper has caught up, nor anything that an unread table may need.
- A copy keeps its record's sequence number, so it never undoes a write that overtakes it.
- A delete outlives the puts that it hides.
- What is lost stays where it is until an operator gives it up.

| Module | Job |
|---|---|
| `reclaimer` | The regular pass, which runs the next two as far as the catalog allows |
| `collector` | Decides which segments are garbage, and declares them dead |
| `uploads` | Deletes abandoned multipart uploads |
| `mover` | Copies what is needed of some segments, for the next three |
| `compactor` | Moves short, sparse and high segments, to save space |
| `evacuator` | Moves segments out of departing clusters, unfit hosts and spoiled rows |
| `surrender` | Gives up what cannot be decoded, at an operator's word |
| `guests` | The host's side: asks other keepers which of their pieces here are dead |
"""
