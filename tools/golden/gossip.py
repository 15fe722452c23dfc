"""gossip.json: signed statements, and the marks and digests that they give."""

from golden.forms import vector
from golden.sites import ALPHA, BETA, GAMMA, LEAVING, RESTORED
from p2pstore.mesh.agreements import terms
from p2pstore.mesh.gossip import directory
from p2pstore.model import codec
from p2pstore.wire.messages import mesh


def gossip_vectors():
    """What alpha holds, after each statement in turn."""
    own, other = ALPHA.record(BETA), BETA.record(ALPHA)
    restored, life = codec.replace(RESTORED.record(ALPHA), version=1025 << 32), 1026 << 32 | 77
    upgraded = codec.replace(
        restored, version=life, life=life, capabilities=("example",), spoiled=((3, 5),)
    )
    recoded = terms.recoded(RESTORED.terms, RESTORED.parameters.grown(5, 3, 2, [bytes([8, 9])]))
    unknown = "4b00000000000001"  # It shares beta's bucket.
    said = [
        (ALPHA, own),
        (BETA, other),
        (ALPHA, mesh.Silence(BETA.id, other.version)),
        (ALPHA, mesh.Silence(BETA.id, other.version, declared=True)),
        (GAMMA, mesh.Silence(BETA.id, other.version)),
        (RESTORED, restored),
        (BETA, codec.replace(other, version=2000 << 32)),
        (RESTORED, codec.replace(LEAVING, epoch=2049, emptied=True)),
        (ALPHA, codec.replace(LEAVING, vacated=1)),
        (GAMMA, mesh.Departure(unknown, GAMMA.id, 1024, final=True)),
        # Another heir wins, without the first one's `vacated`, and loses to a final departure.
        (RESTORED, mesh.Departure(BETA.id, GAMMA.id, 3073)),
        (ALPHA, codec.replace(LEAVING, final=True)),
        (RESTORED, upgraded),
        (RESTORED, codec.replace(restored, terms=recoded)),  # It wins with a lower version.
    ]
    known, statements = directory.Directory(ALPHA.identity, NoFile(), own), []
    for site, statement in said:
        known.merge([signed := site.sign(statement)])
        marks = known.digests.marks(bytes(range(64)))
        statements.append(
            vector(
                statement,
                signer=site.identity.name,
                signed=vector(signed),
                marks={peer: mark.hex() for peer, mark in sorted(marks.items())},
                digest=known.digests.total.hex(),
            )
        )
    return {"statements": statements, "buckets": known.digests.buckets.hex()}


class NoFile:
    def load(self):
        raise FileNotFoundError
