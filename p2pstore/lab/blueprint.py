"""The description of a local network, which is kept in its folder."""

from pathlib import Path

import msgspec

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.code.layout.cycles import Cycle
from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.mesh.agreements.terms import make_terms

MAX_PROCESSES = 256


class Blueprint(msgspec.Struct, frozen=True):
    """What a local network was created as. `formed` once every agreement has been made.

    `later` has the code of each peer that was added or split since.
    """

    format: int
    peers: dict[str, Parameters]
    neighbors: dict[str, tuple[str, ...]]
    block_bytes: int
    formed: bool = False
    member_processes: bool = False
    later: dict[str, Parameters] = {}
    levels: int = 1
    cycles: tuple[Cycle, ...] = ()
    s3: bool = False
    pools: dict[str, int] = {}
    """How many disks each peer that has a pool was made with."""
    disks: int = 0
    """The same for a peer that is added, or 0 for members."""

    @classmethod
    def of(
        cls,
        cooperation: Cooperation,
        block_bytes: int | None = None,
        member_processes: bool = False,
        levels: int | None = None,
    ) -> "Blueprint":
        block = min(make_terms(p, block_bytes).block_bytes for p in cooperation.peers.values())
        neighbors = {name: tuple(sorted(others)) for name, others in cooperation.neighbors.items()}
        levels = levels or cooperation.depth
        return cls(
            1,
            cooperation.peers,
            neighbors,
            block,
            member_processes=member_processes,
            levels=levels,
            cycles=cooperation.cycles,
        )

    def pool_of(self, name: str, home: Path) -> tuple[str, ...]:
        """Return the disks that a new home of this peer gets, or none if it gets members."""
        count = self.pools.get(name, self.disks)
        return tuple(str(home / "disks" / str(index)) for index in range(count))

    def __post_init__(self) -> None:
        if self.member_processes and (self.pools or self.disks):
            raise InvalidError("--member-processes is for members: leave it out, or the pools")
        count = sum(1 + code.n * self.member_processes for code in self.codes.values())
        if count > MAX_PROCESSES:
            raise InvalidError(
                f"that is {count} processes, and a local network has at most "
                f"{MAX_PROCESSES}: `plan` can look at larger ones"
            )

    @property
    def codes(self) -> dict[str, Parameters]:
        """Of every peer that it has had."""
        return self.peers | self.later

    def with_peer(self, name: str, code: Parameters | None) -> "Blueprint":
        later = {other: known for other, known in self.later.items() if other != name}
        changed = msgspec.structs.replace(self, later=later | ({name: code} if code else {}))
        changed.__post_init__()
        return changed

    def agrees_with(
        self,
        wanted: "Blueprint | None",
        block_bytes: int | None,
        member_processes: bool,
        **code: int | None,
    ) -> bool:
        """Whether options given for a restart say nothing against what the network is."""
        if (
            block_bytes not in (None, self.block_bytes)
            or (member_processes and not self.member_processes)
            or (wanted and wanted.neighbors != self.neighbors)
        ):
            return False
        return all(
            getattr(own, letter) == (getattr(wanted.peers[name], letter) if wanted else value)
            for name, own in self.peers.items()
            for letter, value in code.items()
            if value is not None
        )
