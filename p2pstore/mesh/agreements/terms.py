"""The decisions of a negotiation, as pure functions."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress

from p2pstore.code.layout.berths import Berths
from p2pstore.code.layout.columns import Holdings
from p2pstore.code.parameters import FIELD_SIZE, Parameters
from p2pstore.errors import InvalidError
from p2pstore.model import codec
from p2pstore.model.lineage import Division
from p2pstore.wire.messages.mesh import Agreement, Countered, Declined, PeerRecord, Terms
from p2pstore.wire.transport.frames import MAX_PAYLOAD_BYTES

DEFAULT_BLOCK_BYTES = 1028 * 1024
"""Just over 1 MiB, so that k MiB, such as an S3 part, fit one piece with their tags and record."""
MIN_BLOCK_BYTES = 4096
DEFAULT_MAX_NEIGHBORS = 255
# Round trips shorter than this are all as good as each other.
_NEAR_SECONDS = 0.02


def most_members(block_bytes: int = DEFAULT_BLOCK_BYTES) -> int:
    """Return the largest k + r with which a peer can use blocks of this size."""
    rounded = 1 << (block_bytes - 1).bit_length()
    if block_bytes <= DEFAULT_BLOCK_BYTES:
        rounded = min(rounded, DEFAULT_BLOCK_BYTES)
    return MAX_PAYLOAD_BYTES // rounded


def make_terms(
    parameters: Parameters,
    block_bytes: int | None = None,
    max_neighbors: int = DEFAULT_MAX_NEIGHBORS,
) -> Terms:
    """Return the terms of a new peer, or raise InvalidError if a limit is out of range.

    A peer that names a block size insists on it. One that does not can take a neighbor's.
    """
    # A row of one cluster is coded in memory, and any part of it fits one frame.
    largest = 1 << (MAX_PAYLOAD_BYTES // parameters.n).bit_length() - 1
    if parameters.n * DEFAULT_BLOCK_BYTES <= MAX_PAYLOAD_BYTES:
        largest = max(largest, DEFAULT_BLOCK_BYTES)
    if block_bytes is None:
        blocks = min(DEFAULT_BLOCK_BYTES, largest), MIN_BLOCK_BYTES, largest
    elif MIN_BLOCK_BYTES <= block_bytes <= largest:
        blocks = block_bytes, block_bytes, block_bytes
    else:
        raise InvalidError(
            f"the block size is {block_bytes} bytes: with {parameters.n} members it must be "
            f"from {MIN_BLOCK_BYTES} to {largest}"
        )
    if max_neighbors < 0:
        raise InvalidError(f"the limit on neighbors is {max_neighbors}: it cannot be negative")
    return Terms(parameters.k, parameters.r, parameters.delta, *blocks, max_neighbors)


def parameters_of(terms: Terms) -> Parameters:
    """Return the code that these terms describe, or raise InvalidError if it is not a valid one."""
    return Parameters(terms.k, terms.r, terms.delta, terms.indicators)


def recoded(old: Terms, code: Parameters) -> Terms:
    """Return the terms after a change of code, or raise InvalidError if the blocks are too wide."""
    make_terms(code, old.block_bytes)
    return codec.replace(
        old,
        k=code.k,
        r=code.r,
        delta=code.delta,
        indicators=code.indicators,
        max_block_bytes=min(old.max_block_bytes, make_terms(code).max_block_bytes),
        recodes=old.recodes + 1,
    )


def of_half(whole: Terms, division: Division, side: str) -> Terms:
    """Return the terms of one half of a split: its own code, with the whole's limits."""
    half = division.half(side)
    return codec.replace(
        whole,
        k=half.k,
        r=half.r,
        delta=half.delta,
        indicators=half.indicators,
        divisions=(*whole.divisions, division),
    )


def assign_columns(
    own: PeerRecord,
    agreements: Collection[Agreement],
    other: PeerRecord,
    berths: Berths | None,
    find: Callable[[str], PeerRecord | None],
) -> bytes | Declined:
    """Return the columns of `own`'s cross parity for the new neighbor `other`, or why it has none.

    It declines at `own`'s limit on neighbors, and when too few indicators are left. `agreements`
    are all of `own`'s, proposals included. `find` looks up the records of the peers within two
    links, since the choice depends on the columns that they use.
    """
    if sum(not agreement.cycle for agreement in agreements) >= own.terms.max_neighbors:
        limit = own.terms.max_neighbors
        return Declined("degree-limit", f"degree limit: {own.name} takes at most {limit} neighbors")
    taken = (agreement.gives for agreement in agreements)
    holdings = _holdings_around(codec.replace(own, agreements=tuple(agreements)), other, find)
    code = parameters_of(own.terms)
    columns = holdings.choose(own.name, code, taken, other.name, other.terms.delta, berths)
    if columns is None:
        return Declined(
            "field-exhausted",
            f"field exhausted: {own.name} has fewer than {other.terms.delta} of its "
            f"{FIELD_SIZE} indicators left for {other.name}",
        )
    return columns


def _holdings_around(
    own: PeerRecord, other: PeerRecord, find: Callable[[str], PeerRecord | None]
) -> Holdings:
    """Return who holds which columns of whom, by name, within two links of either peer.

    Either side's word on an agreement will do. Closing ones and those of cycles are left out.
    """
    near = {own.id: own, other.id: other}
    for _ in range(2):
        linked = {a.peer for record in near.values() for a in record.agreements} - near.keys()
        near |= {record.id: record for record in map(find, sorted(linked)) if record}
    rows, names = {}, set()
    for peer, record in near.items():
        if record.name not in names:  # Two can be alike after a partition.
            names.add(record.name)
            with suppress(InvalidError):  # A later release may allow codes that this one does not.
                rows[peer] = parameters_of(record.terms).data_rows
    holdings = Holdings()
    for peer, record in near.items():
        for a in (a for a in record.agreements if not (a.cycle or a.closing)):
            for giver, helper, columns in ((peer, a.peer, a.gives), (a.peer, peer, a.takes)):
                if columns and giver in rows and {*columns}.isdisjoint(rows[giver]):
                    name = near[helper].name if helper in near else helper
                    holdings.add(near[giver].name, rows[giver], name, columns)
    return holdings


def compare_blocks(own: PeerRecord, proposer: PeerRecord) -> Countered | Declined | None:
    """Return None if both use one block size, and otherwise the answer to the proposer.

    That is a counter-offer of `own`'s size if the proposer can change to it, or else a refusal.
    Neighbors must agree, because parity is as long as the widest piece that is folded into it.
    """
    block, theirs = own.terms.block_bytes, proposer.terms
    if theirs.block_bytes == block:
        return None
    if theirs.min_block_bytes <= block <= theirs.max_block_bytes:
        return Countered(block)
    return Declined(
        "block-size",
        f"block size: {own.name} uses {block} bytes, and {proposer.name}, which uses "
        f"{theirs.block_bytes}, cannot change to that",
    )


def rank_candidates(
    candidates: Sequence[PeerRecord],
    degrees: Mapping[str, int],
    latencies: Mapping[str, float],
    inviter: str = "",
) -> list[PeerRecord]:
    """Return the candidates that could help as neighbors, in the order in which to try them.

    Near ones come first, then the inviter, then those with the fewest neighbors. Latencies count
    in doublings, so that noise does not outweigh the rest. A peer whose δ is 0, or that is at its
    limit on neighbors, is left out.
    """

    def distance(record: PeerRecord) -> int:
        return math.ceil(math.log2(max(1.0, latencies.get(record.id, 0.0) / _NEAR_SECONDS)))

    useful = [r for r in candidates if r.terms.delta and degrees[r.id] < r.terms.max_neighbors]
    return sorted(useful, key=lambda r: (distance(r), r.id != inviter, degrees[r.id], r.name))
