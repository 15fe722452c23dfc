"""The simulator finds each fault that is put into the peers."""

import warnings
from contextlib import suppress

import pytest

from p2pstore import P2PStoreError
from p2pstore.cluster.folding.sender import FoldSender
from p2pstore.cluster.rows import coding
from p2pstore.cluster.rows.editor import Editor
from p2pstore.cluster.rows.knowledge import Knowledge
from p2pstore.cluster.rows.tables.lost import LostRows
from p2pstore.disks.files.member import FolderMember
from p2pstore.lab.simulation.run import simulate
from p2pstore.mesh.mesh import Mesh
from p2pstore.objects.read.indexer import Indexer
from p2pstore.objects.read.reprieves import Reprieves
from p2pstore.objects.write.census import Census


def fold_twice(patch):
    set_fold = Editor.set_fold

    async def without_asking_the_manifest(self, state, fold, cross, *, folded):
        if folded and fold in state.manifest.folds:
            manifest, parity = await self._parity(state)
            blocks = coding.cut(cross, len(fold.slots), fold.piece.width)
            await self._rows.commit(
                state, manifest, coding.add_to_parity(parity, manifest, fold.slots, blocks)
            )
        else:
            await set_fold(self, state, fold, cross, folded=folded)

    patch.setattr(Editor, "set_fold", without_asking_the_manifest)


def write_in_place(patch):
    async def nothing(self, row):
        pass

    patch.setattr(FolderMember, "stage", FolderMember.mend)
    patch.setattr(FolderMember, "commit", nothing)


def drop_early(patch):
    unfold = FoldSender.unfold

    async def whether_or_not_it_works(self, piece, content):
        with suppress(P2PStoreError):
            await unfold(self, piece, content)

    patch.setattr(FoldSender, "unfold", whether_or_not_it_works)


def trust_the_disk(patch):
    patch.setattr(
        "p2pstore.disks.shard._checksums", lambda seed, first, data: bytes(8 * bool(data))
    )


def wait_for_the_lost(patch):
    patch.setattr(LostRows, "add", lambda *_, **__: None)


def hide_spoiled_rows(patch):
    patch.setattr(LostRows, "spans", lambda _: [])


def bury_the_originals_writes(patch):
    patch.setattr(Reprieves, "grant", lambda *_: [])


def trust_the_backup(patch):
    async def without_asking(self, *_):
        return True

    patch.setattr(Indexer, "look_from", without_asking)


def vouch_for_lost_folds(patch):
    patch.setattr(Knowledge, "awaited", ())


def trust_any_host(patch):
    patch.setattr(Mesh, "would_weaken", lambda *_: False)
    patch.setattr(Census, "unfit_hosts", lambda _: set())
    patch.setattr(FoldSender, "_is_to_be_taken_back", lambda *_: False)


SABOTAGES = [
    (fold_twice, None, "differs from a fresh encoding", 3),
    (write_in_place, None, "has a hole", 0),
    (drop_early, None, "a piece that was dropped", 1),
    (trust_the_disk, None, "differs from a fresh encoding", 1),
    (wait_for_the_lost, "site lost while it owes", "never ends", 2),
    (wait_for_the_lost, "site lost in a write", "never ends", 2),
    (hide_spoiled_rows, "site lost while it owes", "would not survive", 2),
    (bury_the_originals_writes, "copied home", "would not survive", 2),
    (trust_the_backup, "rollback", "would not survive", 8),
    (vouch_for_lost_folds, "parity lost", "said not to exist", 0),
    (trust_any_host, "host unlinked", "would not survive", 2),
]


@pytest.mark.parametrize(("sabotage", "calamity", "finding", "known"), SABOTAGES)
def test_each_broken_invariant_is_caught(monkeypatch, sabotage, calamity, finding, known):
    """The `known` seed caught it last. When its story has changed, the others are searched."""
    sabotage(monkeypatch)
    seeds = dict.fromkeys([known, *range(150)])
    caught = next((s for s in seeds if finding in simulate(s, calamity=calamity).violation), None)
    assert caught is not None
    if caught != known:
        warnings.warn(f"to save time, make {caught} the seed of {sabotage.__name__}", stacklevel=1)
