"""The files and messages of a pool."""

from golden.forms import arbitrary
from golden.sites import ALPHA, CREDENTIALS, FIRST_VERSION, GAMMA, SPLIT
from p2pstore.disks import marker
from p2pstore.disks.pool import layout
from p2pstore.disks.remote import messages as remote
from p2pstore.home import invitation
from p2pstore.model import codec
from p2pstore.wire.messages import cluster, control, disks

LAYOUT = layout.PoolLayout(
    ALPHA.id,
    1,
    FIRST_VERSION + 2,
    ((256, 257, 256, 257, 0, 0), (257, 256, 0, 0, 256, 257)),
    filling=((1, 2),),
    leaving=(0,),
    places=((0, "/mnt/a"), (256, "/mnt/b"), (257, "tcp://192.0.2.9:7500")),
    received=((0, 4),),
    recodes=1,
    next=layout.PoolLayout(ALPHA.id, 1, 0, ((256,) * 7,) * 2, recodes=2).pack(),
)

FILES = [
    (layout.MAGIC, layout.PoolLayout(ALPHA.id)),
    (layout.MAGIC, LAYOUT),
    (marker.MAGIC, marker.Marker(ALPHA.id, 256, pooled=True)),
    (invitation.MEMBER_MAGIC, codec.replace(CREDENTIALS, pooled=True)),
]
"""Their envelopes have format 2."""


def pool_messages(status):
    session = arbitrary("session", 8) + (3).to_bytes(4)
    disk = control.DiskStatus("/mnt/a", "unwritable", 3 << 30, 5 << 30, 8 << 30, "read-only")
    return [
        codec.replace(status, pool=True, disks=(disk,), tolerance=(0, 3), warnings=("90% full",)),
        control.Split("delta", "/srv/delta", disks=("/mnt/b",)),
        disks.ListDisks(),
        disks.Disks((disk,), pool=True),
        disks.MakePool(),
        disks.AddDisk("/mnt/b"),
        disks.RemoveDisk("/mnt/a", force=True),
        disks.FollowDisks("/mnt/a"),
        disks.Recode(3, 4, 2),
        disks.FollowRecode(),
        cluster.ListFolds(0, 4096, columns=bytes([128, 129])),
        cluster.Held(cluster.Ticket(arbitrary("token", 8), 1), (), narrow=(7,)),
        remote.Prune(session, (0, 2)),
        remote.Pruned(done=True),
        remote.ListUsedRows(session, 0),
        remote.UsedRows((7, 263)),
        remote.ReadLayout(session),
        remote.KeepLayout(session),
        remote.Free(5 << 30, "2049", 8 << 30),
        remote.Divide(session, marker.Marker(GAMMA.id, 256, pooled=True), SPLIT, SPLIT.sibling),
    ]
