"""keys.json and frames.json."""

from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from golden.forms import arbitrary, vector
from golden.sites import (
    ALPHA,
    BETA,
    CREDENTIALS,
    FIRST_SEGMENT,
    MEMBER_KEY,
    NOW_NS,
    RESTORED,
    SECRET,
)
from p2pstore.wire.identity import derive, network_id
from p2pstore.wire.messages import objects
from p2pstore.wire.transport import frames


def certificate_vector(site):
    return {
        "id": site.id,
        "incarnation": site.incarnation,
        "key": site.key.hex(),
        "certificate": site.identity.certificate.hex(),
    }


def key_vectors():
    salts = dict.fromkeys(["network id", "authority", "segment key id", "key mark"], b"")
    salts["segment key"] = ALPHA.id.encode() + FIRST_SEGMENT.to_bytes(8) + arbitrary("salt", 16)
    salts["outline key"] = salts["segment key"]
    salts["s3 secret key"] = b"A" * 24
    salts["home copy"] = arbitrary("salt", 16)
    salts["status page"] = ALPHA.id.encode()
    certificate = x509.load_pem_x509_certificate(CREDENTIALS.pem).public_bytes(Encoding.DER)
    return {
        "secret": SECRET.hex(),
        "derived": [
            {"purpose": purpose, "salt": salt.hex(), "hex": derive(SECRET, purpose, salt).hex()}
            for purpose, salt in salts.items()
        ],
        "network_id": network_id(SECRET),
        "authority_certificate": ALPHA.identity.authority.public_bytes(Encoding.DER).hex(),
        "peers": [certificate_vector(site) for site in (ALPHA, BETA)],
        "restored": certificate_vector(RESTORED),
        "member": {
            "cluster": CREDENTIALS.cluster,
            "member": CREDENTIALS.member,
            "key": MEMBER_KEY.hex(),
            "certificate": certificate.hex(),
        },
    }


def frame_vectors():
    text, digest = ALPHA.text, blake3(ALPHA.text).digest()
    put = objects.PutObject("", "notes", "hello", len(text), digest)
    info = objects.ObjectInfo("hello", len(text), digest, NOW_NS, FIRST_SEGMENT << 12)
    conversation = [
        (frames.Call(0, "PutObject", 3_600_000, put), text),
        (frames.Beat(), b""),
        (frames.Reply(0, objects.Written()), b""),
        (frames.Call(1, "OpenObject", 30_000, objects.OpenObject("", "notes", "hello")), b""),
        (frames.Reply(1, objects.Opened(info)), text),
        (frames.Call(300, "OpenObject", 30_000, objects.OpenObject("", "notes", "other")), b""),
        (frames.Failure(300, "not-found", "there is no object alpha:notes/other"), b""),
    ]
    return {
        "preamble": frames.PREAMBLE.hex(),
        "frames": [
            vector(header, b"".join(frames.encode(header, payload)), payload=payload.hex())
            for header, payload in conversation
        ],
    }
