"""Passes calls to the peer's parts, and holds them back while those are handed over or rebuilt."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from p2pstore.daemon.routing import gateway
from p2pstore.errors import FencedError, UnreachableError
from p2pstore.mesh.gossip import protocol
from p2pstore.mesh.gossip.directory import Directory
from p2pstore.runtime import tasks
from p2pstore.wire.identity import split_name
from p2pstore.wire.messages.control import Endpoints
from p2pstore.wire.transport.frames import Call
from p2pstore.wire.transport.server import Incoming, Loaded, Routes

_OBJECTS_PATIENCE_SECONDS = 20.0
_REST_PATIENCE_SECONDS = 2.0


class Switchboard:
    """Dispatches every call to the peer's present parts, through one of two gates.

    Requests about objects have a gate of their own. They wait for requests between clusters, so
    their gate is closed first, and the other stays open while they finish.
    """

    def __init__(self) -> None:
        self.peer_routes = Routes()
        self.control_routes = Routes()
        self.lasting_routes = Routes()
        """For the home's owner. They pass no gate, so they are answered in any state."""
        self.directory: Directory | None = None
        """That of the present parts, or None while there are none."""
        self.endpoints = Endpoints()
        self._objects = tasks.Gate()
        self._rest = tasks.Gate()

    @asynccontextmanager
    async def holding_objects(self) -> AsyncIterator[None]:
        """Keep requests about objects waiting for the length of the block.

        It is entered once those under way have ended. Any that take too long are cancelled.
        """
        async with self._objects.closed(_OBJECTS_PATIENCE_SECONDS):
            yield

    @asynccontextmanager
    async def holding_all(self) -> AsyncIterator[None]:
        """Do as `holding_objects` does, and then the same for all other calls to the parts."""
        async with self.holding_objects(), self._rest.closed(_REST_PATIENCE_SECONDS):
            yield

    def connect(self, directory: Directory, peer_routes: Routes, control_routes: Routes) -> None:
        """Send calls to a new set of parts, until `disconnect`."""
        assert not self.directory
        self.directory, self.peer_routes, self.control_routes = (
            directory,
            peer_routes,
            control_routes,
        )

    async def disconnect(self) -> None:
        """Cancel every call to the present parts and wait for it to end, so that they can close."""
        with trio.CancelScope(shield=True):
            async with self._objects.closed(0), self._rest.closed(0):
                self.directory = None

    async def from_owner(self, call: Call, incoming: Incoming) -> Loaded:
        """Answer a call from the control socket. One that a hold cancels is told to try again."""
        if call.method in self.lasting_routes:
            return await self.lasting_routes.dispatch(call, incoming)
        async with self._gate(call).passing():
            self._check_in_service()
            return await self.control_routes.dispatch(call, incoming)
        raise _interrupted(call)

    async def from_peer(self, call: Call, incoming: Incoming) -> Loaded:
        """Answer a call from another peer. The handler sees the sender's id, without incarnation.

        A daemon that was evicted or replaced gets a FencedError for everything but gossip, which is
        how it learns to stop.
        """
        peer, incarnation = split_name(incoming.sender)
        async with self._gate(call).passing():
            directory = self._check_in_service()
            if not (directory.admits(peer, incarnation) or call.method in protocol.METHODS):
                raise FencedError(f"{directory.name(peer)} was evicted, or restored elsewhere")
            return await self.peer_routes.dispatch(call, Incoming(peer, incoming.payload))
        raise _interrupted(call)

    def _gate(self, call: Call) -> tasks.Gate:
        return self._objects if call.method in gateway.METHODS else self._rest

    def _check_in_service(self) -> Directory:
        if not self.directory or self.directory.ousted:
            raise UnreachableError("the peer has stopped: see its log")
        return self.directory


def _interrupted(call: Call) -> UnreachableError:
    return UnreachableError(f"{call.method} was cut short by a leave or a split: try it again")
