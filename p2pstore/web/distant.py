"""Asks the peers that a status does not ask for their health, a few at a time and in turn."""

import math
from typing import NamedTuple

import trio

from p2pstore.daemon.peer import Peer
from p2pstore.errors import P2PStoreError
from p2pstore.runtime import tasks
from p2pstore.web.snapshot import Snapshot
from p2pstore.wire.messages.cluster import GetHealth, Health

ROUND_SECONDS = 1.5
ASKED_PER_ROUND = 8
REST_SECONDS = 5.0
_KEPT_SECONDS = 180.0


class Answer(NamedTuple):
    """`health` is None if the peer gave none."""

    at: float
    health: Health | None


class Distant:
    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._answers: dict[str, Answer] = {}

    @property
    def answers(self) -> dict[str, Answer]:
        oldest = trio.current_time() - _KEPT_SECONDS
        return {peer: answer for peer, answer in self._answers.items() if answer.at > oldest}

    async def ask_some(self, snapshot: Snapshot) -> None:
        """Those whose answer is oldest go first, and of those the nearest."""
        wanted = [
            record.id
            for record, told in snapshot.nearest
            if told.state == "alive" and told.margin is None
        ]
        self._answers = {peer: self._answers[peer] for peer in wanted if peer in self._answers}
        asked = {p: self._answers[p].at if p in self._answers else -math.inf for p in wanted}
        due = [peer for peer in wanted if asked[peer] <= trio.current_time() - REST_SECONDS]
        await tasks.gather(self._ask, sorted(due, key=asked.__getitem__)[:ASKED_PER_ROUND])

    async def _ask(self, other: str) -> None:
        mesh, switchboard = self._peer.mesh, self._peer.switchboard
        if switchboard.directory is not mesh.directory:
            return
        health = None
        try:
            health = await mesh.links.call(other, GetHealth())
        except P2PStoreError:
            pass
        except RuntimeError:
            # Links that a split has closed meanwhile cannot take up a new connection.
            if switchboard.directory is mesh.directory:
                raise
        self._answers[other] = Answer(trio.current_time(), health)
