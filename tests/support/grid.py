import shutil
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import trio
from blake3 import blake3

from p2pstore import P2PStoreError, UnreachableError, connect
from p2pstore.code import field
from p2pstore.daemon import enrol
from p2pstore.daemon.process import open_daemon
from p2pstore.disks import marker
from p2pstore.disks.shard import Shard
from p2pstore.home.settings import Settings
from p2pstore.lab.topology import load_topology
from p2pstore.membership.join import join
from p2pstore.runtime.host.system import SystemDisk, system_runtime
from tests.support import content
from tests.support.disks import FaultyDisk


async def until(condition, seconds=60):
    with trio.fail_after(seconds):
        while not condition():
            await trio.sleep(0.01)


async def _unless_to(cut_off, exchange, peer, *arguments):
    if peer == cut_off:
        raise UnreachableError("the link is cut")
    return await exchange(peer, *arguments)


async def _inline(jobs, _habits=()):
    for job in jobs:
        await trio.lowlevel.checkpoint()
        job()


def member_of(path):
    """The identity of the slot that a shard file belongs to."""
    tree = path.parents[2]
    root = tree.parents[1] if tree.parent.name == marker.SLOTS_FOLDER else tree
    found = marker.read(SystemDisk(), root)
    if not found.pooled:
        return found
    return next(found.slot(slot) for slot in range(1024) if found.tree(root, slot) == tree)


class Grid:
    """By default four peers, all linked, with (k, r, delta) = (3, 3, 1) and 16 KiB blocks."""

    def __init__(self, folder, nursery, *, threads=True):
        self.folder = folder
        self.threads = threads
        """Without threads for the disks a test costs half as much, but no disk may block."""
        self.peers = {}
        self.clients = {}
        self.disks = defaultdict(FaultyDisk)
        self.warnings = []
        self.secret = None
        self._nursery = nursery
        self._running = {}

    async def up(self, topology="complete:4", k=3, r=3, delta=1, block_bytes=16384, disks=0):
        """With `disks`, each peer has a pool of so many."""
        cooperation = load_topology(topology, k=k, r=r, delta=delta).cooperation
        for name, parameters in cooperation.peers.items():
            earlier = [other for other in cooperation.neighbors[name] if other in self.peers]
            pool = [str(self.member(name, index)) for index in range(disks)]
            await self.add(enrol.PeerSpec(name, parameters, block_bytes, disks=pool), earlier)
        for peer in self.peers.values():
            await peer.mesh.meet(self.address(next(iter(self.peers))))
        return self

    async def add(self, spec, neighbors=()):
        founder = next(iter(self.peers), None)
        self.secret = enrol.create(self.home(spec.name), spec, self.secret).charter.secret
        peer = await self.start(spec.name)
        if founder:
            wanted = None if neighbors is None else tuple(neighbors)
            return await join(peer.mesh, self.address(founder), wanted)
        return None

    def __getitem__(self, name):
        return self.clients[name]

    def home(self, name):
        return self.folder / name

    def address(self, name):
        return self.peers[name].mesh.directory.own.address

    def id(self, name):
        return self.peers[name].mesh.directory.me

    def kept(self, name):
        return self.peers[name].store.kept[self.id(name)]

    async def start(self, name):
        scope, stopped = trio.CancelScope(), trio.Event()

        async def run(task_status):
            runtime = replace(system_runtime(), disk=self.disks[name])
            if not self.threads:
                runtime = replace(runtime, pool=_inline)
            try:
                with scope:
                    async with (
                        open_daemon(self.home(name), runtime) as self.peers[name],
                        connect(self.home(name), on_warning=self.warnings.append) as client,
                    ):
                        self.clients[name] = client
                        task_status.started()
                        await trio.sleep_forever()
            except (OSError, P2PStoreError):
                if not self.disks[name].stopped():  # Otherwise the test meant it to die.
                    raise
            finally:
                stopped.set()

        await self._nursery.start(run)
        self._running[name] = scope, stopped
        return self.peers[name]

    async def stop(self, name):
        scope, stopped = self._running.pop(name)
        scope.cancel()
        await stopped.wait()
        del self.peers[name], self.clients[name]

    async def restart(self, name, *, without_index=False):
        await self.stop(name)
        self.disks[name].heal()
        if without_index:
            shutil.rmtree(self.home(name) / "index")
        await self.start(name)

    async def destroy(self, name):
        await self.stop(name)
        shutil.rmtree(self.home(name))

    async def restore(self, name, *, start=True, members=(), disks=(), home=None):
        inviter = next(iter(self.peers))
        invitation = enrol.invite(self.home(inviter))
        settings = Settings(tuple(members), disks=tuple(map(str, disks)))
        await enrol.restore(self.home(home or name), invitation, name, settings)
        return await self.start(name) if start else None

    async def split(self, name, new, **share):
        await self[name].split(new, self.home(new), **share)
        await self.start(new)

    async def leave(self, name, heir=""):
        done = await self[name].leave(heir, timeout=60)
        await self.stop(name)
        return done.heir

    async def fill(self, sizes=(0, 1, 5000, 120_000)):
        """Store objects at every peer. Returns them by address."""
        stored = {
            f"{n}:bucket/{size}": content((n, size), size) for n in self.peers for size in sizes
        }
        for address, data in stored.items():
            await self[address.partition(":")[0]].put(address, data)
        return stored

    async def read(self, name, addresses):
        return {address: await self[name].get(address) for address in addresses}

    def digests(self, name="*", member="*"):
        """Each shard file's content and inode, wherever its member is."""
        return {
            (p.stat().st_ino, blake3(p.read_bytes()).digest())
            for p in self.shard_files(name, member)
        }

    async def close(self):
        with trio.CancelScope(shield=True):
            for name in list(self._running):
                await self.stop(name)

    def cut(self, a, b):
        """Break the link between two running peers, in both directions."""
        for name, other in ((a, self.id(b)), (b, self.id(a))):
            links = self.peers[name].mesh.links
            links.exchange = partial(_unless_to, other, links.exchange)

    async def sync(self):
        for client in list(self.clients.values()):
            await client.sync(60)

    def member(self, name, index):
        return self.home(name) / "disks" / str(index)

    def erase(self, name, members):
        for index in members:
            shutil.rmtree(self.member(name, index))

    async def unplug(self, name, members):
        for index in members:
            self.member(name, index).rename(self.home(name) / f"unplugged-{index}")
        await self._notice(name)

    async def plug(self, name, members):
        for index in members:
            (self.home(name) / f"unplugged-{index}").rename(self.member(name, index))
        await self._notice(name)

    async def _notice(self, name):
        if name in self.peers:
            await self.peers[name].cluster.upkeep.check_members()

    def shard_files(self, name="*", member="*"):
        return sorted(self.folder.glob(f"{name}/disks/{member}/**/rows/*/*"))

    def manifests(self, name):
        for path in self.shard_files(name):
            with closing(SystemDisk().open(path)) as file:
                yield Shard.parse(file).header.manifest

    def disk_use(self):
        return sum(path.stat().st_size for path in self.shard_files())

    async def contents(self, name, prefix):
        bucket = prefix.partition("/")[0]
        return {
            key: await self[name].get(f"{bucket}/{key}") for key in await self.keys(name, prefix)
        }

    async def keys(self, name, prefix):
        return [info.key async for info in self[name].objects(prefix)]

    def check_parity(self, *, empty=False):
        """Every row on disk is whole, folded at every neighbor, and equal to a fresh encoding.

        The rows are those that each running peer's index lists. There are none only if `empty`.
        """
        shards, directory = defaultdict(dict), next(iter(self.peers.values())).mesh.directory
        for path in (path for path in self.shard_files() if "-snapshot/" not in str(path)):
            assert not path.suffix, f"{path} was left staged"
            with closing(SystemDisk().open(path)) as file:
                shard = Shard.parse(file)
                member = member_of(path)
                header = member.claim(shard.header)
                body = np.frombuffer(shard.read(0, header.size), np.uint8)
                assert header.member not in shards[header.cluster, header.row], (
                    f"{path} is unseated"
                )
                shards[header.cluster, header.row][header.member] = (
                    directory.lineage.update(header.manifest),
                    body,
                )

        assert bool(shards) != empty, f"{len(shards)} rows were found"
        for name, peer in self.peers.items():
            index, me = peer.cluster.index, self.id(name)
            seen = sorted(row for cluster, row in shards if cluster == me)
            assert seen == index.rows_from(0, index.row_count()), f"the rows of {name} differ"
            held = {m.piece.id for row in seen if (m := shards[me, row].get(0, [None])[0])}
            assert held == {piece.id for piece in index.own_pieces(0, index.piece_count())}

        def blocks(piece, width):
            rows = [shards[piece.cluster, piece.row][i] for i in range(len(piece.rows))]
            assert all(manifest.piece == piece for manifest, _ in rows)
            return np.array([np.pad(body, (0, width - len(body))) for _, body in rows])

        helpers = {self.id(n): p.cluster.senders.by_peer for n, p in self.peers.items()}
        for (cluster, row), members in list(shards.items()):
            manifest = members[max(members)][0]
            k, width, columns = manifest.k, manifest.width, manifest.columns
            assert manifest.pieces, f"row {row} is empty, but still has files"
            assert sorted(members) == list(range(0 if manifest.piece else k, k + len(columns)))
            parity = field.zeros(len(columns), width)
            if piece := manifest.piece:
                parity ^= field.product(field.cauchy(piece.rows, columns).T, blocks(piece, width))
                for helper in helpers.get(cluster) or directory.helpers(cluster):
                    assert shards[helper, row][max(shards[helper, row])][0].names(piece)
            for fold in manifest.folds:
                B, U = (
                    field.cauchy(fold.piece.rows, fold.columns),
                    field.cauchy(fold.slots, columns),
                )
                parity ^= field.product(field.product(B, U).T, blocks(fold.piece, width))
            for position, expected in enumerate(parity):
                assert members[k + position][0] == manifest
                assert np.array_equal(members[k + position][1], expected)
