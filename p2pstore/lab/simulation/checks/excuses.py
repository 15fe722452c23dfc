"""Every case in which the checker lets a wrong answer pass, with the promise that it stands for.

The quotations are from docs/limits.md. No excuse covers bytes that were never written.
"""

from enum import Enum


class Excuse(Enum):
    UNSYNCED = "While its site is out of reach, a read may miss it, and warns from when."
    FORFEIT = "If its site is lost before then, the write may be lost with it."
    UNDER_WAY = "may or may not be there"
    UNWITNESSED = "Until a neighbor has answered, it serves what it has, and its reads warn."
    STALE_HELPER = "it may show another site as it was then"
    NEWCOMER = "is unknown to others until gossip has reached them"
    ROT = "`status` counts a bad shard as good until a read or a scrub has met it."
    GAP = "`get --allow-stale` reads the others"
