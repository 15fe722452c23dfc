"""Works out what a row contains from what its members show. Nothing here does I/O.

A change stages its shards on a quorum of members, and renames them into place only when all
staging has ended. So one renamed shard proves that the whole generation was staged, and the other
renames can be finished. While no member shows one, the change was never acknowledged.

A row is recovered in three steps, each of which has a decision table:

1. `unfinished_commits` says which staged shards to rename.
2. `resolve` says which generation and manifest hold, and which shards belong to them.
3. `RowState.leftovers` says which files are garbage.

A member that did not answer is *hidden*, and has no entry in `holdings`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import xxhash

from p2pstore.disks.floors import NO_FLOOR, Floor
from p2pstore.disks.interface import Holding, Stamps
from p2pstore.disks.shard import ShardHeader
from p2pstore.model import codec
from p2pstore.model.manifest import Manifest


@dataclass(frozen=True)
class RowState:
    """One row of this cluster, as `resolve` found it from the members that answered."""

    row: int
    generation: int
    manifest: Manifest
    shards: tuple[int, ...]
    """The members whose shard matches the manifest and is not known to be bad."""
    holdings: Mapping[int, Holding]
    """What each member that answered holds."""

    @property
    def staged(self) -> list[int]:
        """The members that have a staged file, whether or not its header can be read."""
        return [member for member, held in self.holdings.items() if held.stamps[1]]

    @property
    def parity_hidden(self) -> bool:
        """Whether any parity member did not answer."""
        k = self.manifest.k
        return sum(member >= k for member in self.holdings) < len(self.manifest.columns)

    @property
    def shows_parity(self) -> bool:
        """Whether some parity header is of the row's generation. Only those list the folds."""
        headers = (held.current for i, held in self.holdings.items() if i >= self.manifest.k)
        return any(header and header.generation == self.generation for header in headers)

    @property
    def lost_parity(self) -> bool:
        """Whether the row is in use, but its list of folds is gone.

        Every parity member answered, and none has a header of the row's generation.
        """
        in_use = bool(self.generation) and not self.emptied
        return in_use and not (self.shows_parity or self.parity_hidden)

    @cached_property
    def emptied(self) -> bool:
        """Whether a floor records that the row held nothing at its present generation."""
        return self.floor == Floor(self.generation, empty=True)

    @property
    def has_no_piece(self) -> bool:
        """Whether a floor or a parity header proves that the row has no piece of this cluster.

        A manifest without a piece is no proof, since the piece's shards may all be hidden.
        """
        return self.emptied or (self.shows_parity and not self.manifest.piece)

    @property
    def behind(self) -> bool:
        """Whether the row is in use, and its newest parity can only be on hidden members."""
        return (
            self.parity_hidden and bool(self.generation) and not (self.emptied or self.shows_parity)
        )

    @cached_property
    def floor(self) -> Floor:
        """The highest floor that any member shows."""
        return max((held.floor for held in self.holdings.values()), default=NO_FLOOR)

    @property
    def witnesses(self) -> set[int]:
        """The members that show, by a shard or a floor, that the row reached its generation."""
        return {
            member
            for member, held in self.holdings.items()
            if self.generation in (held.floor.generation, held.current and held.current.generation)
        }

    def leftovers(self, *, free: bool) -> list[int]:
        """Return the members whose files of this row are garbage.

        The row is `free` if the caller knows of no piece of its own there. For each member, the
        first line that fits decides:

        | Case                               | Its files are garbage if                           |
        |------------------------------------|----------------------------------------------------|
        | It has a staged shard above the    | Never: that generation may yet prove committed     |
        | row's floor                        |                                                    |
        | The row is `emptied`               | It has any, current or staged                      |
        | It has no current file             | Never                                              |
        | It is a parity member              | The row is free and has a floor, the manifest has  |
        |                                    | no piece or fold, and no parity member is hidden   |
        | Its data shard's header is damaged | The row is free, and the manifest has folds        |
        | It has a data shard                | The shard is not above an empty floor, or is below |
        |                                    | the generation of a free row, or is of the piece   |
        |                                    | that the manifest names as `dropped`               |
        """
        floor, manifest = self.floor, self.manifest
        floored = floor.generation > 0 and not self.parity_hidden

        def is_garbage(member: int, held: Holding) -> bool:
            if held.staged and held.staged.generation > floor.generation:
                return False
            if self.emptied:
                return any(held.stamps)
            if member >= manifest.k:
                return bool(held.stamps[0]) and free and floored and not manifest.pieces
            if held.current is None:  # No file, or one whose header is damaged.
                return free and bool(held.stamps[0] and manifest.folds)
            piece = held.current.manifest.piece
            emptied = floor.empty and held.current.generation <= floor.generation
            outdated = free and held.current.generation < self.generation
            return emptied or outdated or bool(piece and piece.id == manifest.dropped)

        return [member for member, held in self.holdings.items() if is_garbage(member, held)]

    @property
    def highest_generation(self) -> int:
        """The row's generation, or a staged one if that is higher. A change must go above it."""
        staged = (held.staged.generation for held in self.holdings.values() if held.staged)
        return max([self.generation, *staged])

    @property
    def fingerprint(self) -> bytes:
        return fingerprint({member: held.stamps for member, held in self.holdings.items()})


def fingerprint(stamps: Mapping[int, Stamps]) -> bytes:
    """Return a hash that changes whenever any file of a row does, or b"" if it has no files.

    A scan compares it with the index, and opens only the rows that differ.
    """
    files = sorted((member, pair) for member, pair in stamps.items() if any(pair))
    return xxhash.xxh3_64_digest(repr(files).encode()) if files else b""


def unfinished_commits(holdings: Mapping[int, Holding], indexed: int) -> list[int]:
    """Return the members whose staged shard is to be renamed into place.

    `indexed` is the generation that the index last saw, which counts as committed even if the
    member that showed it has gone since. For each member, the first line that fits decides:

    | Its staged shard                             | Was                         | Commit |
    |----------------------------------------------|-----------------------------|--------|
    | Is absent, or has a damaged header           |                             | No     |
    | Is older than the member's own current shard | Overtaken                   | No     |
    | Has the generation of some current shard     | Committed on that member    | Yes    |
    | Has the generation `indexed`                 | Committed, as the index saw | Yes    |
    | Has any other generation                     | Not shown to be committed   | No     |

    The caller may remove the other staged files only while no member is hidden, since a hidden one
    may hold the proof.
    """
    committed = {indexed, *(held.current.generation for held in holdings.values() if held.current)}
    return [
        member
        for member, held in holdings.items()
        if held.staged
        and held.staged.generation in committed
        and not (held.current and held.current.generation > held.staged.generation)
    ]


def resolve(row: int, holdings: Mapping[int, Holding], empty: Manifest) -> RowState:
    """Return the state of a row, going by its members' current shards and floors.

    `empty` is the cluster's manifest for a row that holds nothing. The row's floor is the highest
    that any member shows, and rules out shards that have come back from before it:

    | The floor is       | A data header counts | A parity header counts      |
    |--------------------|----------------------|-----------------------------|
    | Empty              | If above the floor   | If above the floor          |
    | Not empty, or none | Always               | If at the floor or above it |

    A fold writes only parity, which is why a data shard may be older than its row. The newest of
    the headers that count then decides:

    | Headers that count | Manifest     | Generation                     | `shards`          |
    |--------------------|--------------|--------------------------------|-------------------|
    | None               | `empty`      | The floor's                    | None              |
    | Some               | The newest's | Its or the floor's, the higher | Those that belong |

    A usable parity shard belongs if it has the row's generation, and a usable data shard if it is
    of the manifest's piece, whatever its generation. Any other shard is an erasure.
    """
    floor = max((held.floor for held in holdings.values()), default=NO_FLOOR)

    def counts(header: ShardHeader) -> bool:
        if floor.empty:
            return header.generation > floor.generation
        return header.member < empty.k or header.generation >= floor.generation

    headers = [held.current for held in holdings.values() if held.current and counts(held.current)]
    if not headers:
        return RowState(row, floor.generation, empty, (), holdings)
    # Of one generation, a parity shard has the fuller manifest.
    newest = max(headers, key=lambda header: (header.generation, header.member))
    manifest, generation = newest.manifest, max(newest.generation, floor.generation)

    def belongs(header: ShardHeader) -> bool:
        if header.member >= manifest.k:
            return header.generation == generation
        piece = header.manifest.piece
        return bool(piece and manifest.piece and piece.id == manifest.piece.id)

    shards = sorted(
        member
        for member, held in holdings.items()
        if held.current and held.usable and belongs(held.current)
    )
    return RowState(row, generation, manifest, tuple(shards), holdings)


def header_manifest(manifest: Manifest, member: int) -> Manifest:
    """Return the manifest as the header of `member`'s shard records it.

    A data shard's has no folds, so that a fold need rewrite only parity.
    """
    return manifest if member >= manifest.k else codec.replace(manifest, folds=())
