"""files.json: the envelope files and the tokens."""

from dataclasses import replace

from golden import pools
from golden.forms import arbitrary, plain, vector
from golden.sites import (
    ALPHA,
    BETA,
    CREDENTIALS,
    FIRST_VERSION,
    GAMMA,
    LEAVING,
    MEMBER_KEY,
    NORTH,
    RESTORED,
    SECRET,
    SOUTH,
    SPLIT,
    ledger_in_cycle,
    ledger_of,
)
from p2pstore.daemon import member_process
from p2pstore.disks import marker
from p2pstore.home import copy, home, invitation, kit
from p2pstore.membership.split import decision
from p2pstore.mesh.agreements import ledger
from p2pstore.mesh.gossip import directory
from p2pstore.model import codec, envelope
from p2pstore.wire.messages import mesh


def split_record():
    """Gamma's `split` file, at the moment of the split."""
    halves, signed = [], []
    for side, name, port in zip(SPLIT.sides, ("gamma", "delta"), (7400, 7401), strict=True):
        site = replace(GAMMA, name=name, id=side, address=f"192.0.2.3:{port}")
        charter = decision.half_charter(site.charter, SPLIT, side)
        agreed = ledger.of_half(ledger_of(GAMMA, ALPHA), (SPLIT,), side)
        halves.append(
            decision.Half(f"/srv/{name}", charter, site.address, "", agreed, home.Boot(1, port))
        )
        record = mesh.PeerRecord(
            side, name, FIRST_VERSION + 2, site.address, charter.terms, agreed.agreements
        )
        signed.append(site.sign(record))
    places = tuple(f"disks/{member}" for member in range(GAMMA.parameters.n))
    known = envelope.wrap(directory.MAGIC, mesh.Statements(tuple(signed)))
    return decision.SplitRecord(SPLIT, decision.Outcome(places, tuple(halves), known))


def file_vectors():
    agreed = (ALPHA.agreement(BETA), mesh.Agreement(GAMMA.id, bytes([9, 10, 11])))
    lends_nothing = (mesh.Agreement(BETA.id, bytes([6]), b""),)
    closing = (codec.replace(BETA.agreement(ALPHA), closing=True),)
    invited = invitation.Invitation(SECRET, ALPHA.address)
    pem = GAMMA.identity.member_pem(4, MEMBER_KEY)
    divided = invitation.Credentials(GAMMA.id, 4, CREDENTIALS.authority, pem, (SPLIT,))
    known = envelope.wrap(directory.MAGIC, mesh.Statements((ALPHA.sign(ALPHA.record(BETA)),)))
    settings, boot = b'members = ["a", "b", "c", "d", "e", "f"]\n', home.Boot(1, 7400)
    copied = copy.HomeCopy(ALPHA.charter, boot, 2, settings, ledger_of(ALPHA, BETA).pack(), known)
    sealed = envelope.unwrap(copy.MAGIC, copy.seal(copied, arbitrary("salt", 16)), copy.SealedCopy)
    printed = kit.Kit(SECRET, ALPHA.id, "alpha", (BETA.address,))
    files = [
        (copy.MAGIC, sealed),
        (copy.PLAIN_MAGIC, copied),
        (kit.MAGIC, printed),
        (home.CHARTER_MAGIC, ALPHA.charter),
        (home.CHARTER_MAGIC, RESTORED.charter),
        (home.BOOT_MAGIC, home.Boot()),
        (home.BOOT_MAGIC, home.Boot(1, 7400)),
        (ledger.MAGIC, ledger.Ledger(4096)),
        (ledger.MAGIC, ledger.Ledger(4096, agreed, 1, {BETA.id: ALPHA.id})),
        (ledger.MAGIC, ledger.Ledger(4096, lends_nothing)),
        (ledger.MAGIC, ledger.Ledger(4096, closing, 2, departure=LEAVING)),
        (ledger.MAGIC, codec.replace(ledger_in_cycle(NORTH), awaited=(SOUTH.id,))),
        (ledger.MAGIC, codec.replace(ledger_of(ALPHA, BETA), unaccounted=True)),
        (decision.MAGIC, decision.SplitRecord(SPLIT)),
        (decision.MAGIC, split_record()),
        (directory.MAGIC, mesh.Statements((ALPHA.sign(ALPHA.record(BETA)),))),
        (marker.MAGIC, marker.Marker(ALPHA.id, 0)),
        (marker.MAGIC, marker.Marker(ALPHA.id, 4, filling=True)),
        (marker.MAGIC, marker.Marker(GAMMA.id, 9).divided(SPLIT)),
        (invitation.MAGIC, invited),
        (invitation.MEMBER_MAGIC, CREDENTIALS),
        (invitation.MEMBER_MAGIC, divided),
        (member_process.MAGIC, member_process.Post(CREDENTIALS, "192.0.2.9:0", 7500)),
    ]
    shared = decision.PooledDisk("/mnt/b", 256, SPLIT.sibling)
    outcome = codec.replace(
        split_record().outcome, places=(), disks=(shared,), layout=pools.LAYOUT.pack()
    )
    files.append((decision.MAGIC, decision.SplitRecord(SPLIT, outcome)))
    formats = [(*file, 1) for file in files] + [(*file, 2) for file in pools.FILES]
    return {
        "files": [vector(v, envelope.wrap(m, v, at), magic=m.decode()) for m, v, at in formats],
        "kit": {"value": plain(printed), "text": printed.text()},
        "invitation": {"value": plain(invited), "token": invited.token()},
        "credentials": {"value": plain(CREDENTIALS), "token": CREDENTIALS.token()},
    }
