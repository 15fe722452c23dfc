"""Works out what a row contains from what its members show.

A change stages its shards on every member, and only then renames them into place. So one renamed
shard proves that the whole generation was staged, and the other renames can be finished. While no
member shows one, the change was never acknowledged.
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
    row: int
    generation: int
    manifest: Manifest
    shards: tuple[int, ...]
    """The members whose shard matches the manifest and is not known to be bad."""
    holdings: Mapping[int, Holding]
    """What each member that answered holds."""

    @property
    def staged(self) -> list[int]:
        return [member for member, held in self.holdings.items() if held.stamps[1]]

    @property
    def parity_hidden(self) -> bool:
        k = self.manifest.k
        return sum(member >= k for member in self.holdings) < len(self.manifest.columns)

    @property
    def shows_parity(self) -> bool:
        """Whether a parity shard's header, and so the list of folds, is of this generation."""
        headers = (held.current for i, held in self.holdings.items() if i >= self.manifest.k)
        return any(header and header.generation == self.generation for header in headers)

    @property
    def lost_parity(self) -> bool:
        """Whether the row is in use, and no parity member has a header that says for what."""
        in_use = bool(self.generation) and not self.emptied
        return in_use and not (self.shows_parity or self.parity_hidden)

    @cached_property
    def emptied(self) -> bool:
        return self.floor == Floor(self.generation, empty=True)

    @property
    def has_no_piece(self) -> bool:
        """Whether it is seen to have none, as opposed to none being in sight."""
        return self.emptied or (self.shows_parity and not self.manifest.piece)

    @property
    def behind(self) -> bool:
        """Whether the row's newest parity can only be on members that did not answer."""
        return (
            self.parity_hidden and bool(self.generation) and not (self.emptied or self.shows_parity)
        )

    @cached_property
    def floor(self) -> Floor:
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
        """The members whose files are garbage. A row is `free` if it is known to have no piece."""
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
        staged = (held.staged.generation for held in self.holdings.values() if held.staged)
        return max([self.generation, *staged])

    @property
    def fingerprint(self) -> bytes:
        return fingerprint({member: held.stamps for member, held in self.holdings.items()})


def fingerprint(stamps: Mapping[int, Stamps]) -> bytes:
    """Changes whenever any file of a row does. Empty for a row with no files."""
    files = sorted((member, pair) for member, pair in stamps.items() if any(pair))
    return xxhash.xxh3_64_digest(repr(files).encode()) if files else b""


def unfinished_commits(holdings: Mapping[int, Holding], indexed: int) -> list[int]:
    """The members whose staged shard is of a generation that another member has committed.

    That member may be gone by now, if the index saw it: `indexed` is the generation it saw.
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
    """The newest generation holds. Shards of any other are erasures."""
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
    """What the shard of `member` records."""
    return manifest if member >= manifest.k else codec.replace(manifest, folds=())
