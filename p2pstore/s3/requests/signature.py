"""AWS Signature Version 4: in a header, in a presigned URL, and chunk by chunk."""

import datetime
import hashlib
import hmac
import re
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from itertools import product
from typing import NamedTuple
from urllib.parse import quote

from p2pstore.s3.errors import S3Error

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED = "UNSIGNED-PAYLOAD"
MAX_SKEW_SECONDS = 15 * 60
MAX_EXPIRY_SECONDS = 7 * 24 * 3600
_FIELDS = ("Credential", "SignedHeaders", "Signature")
PARAMETERS = frozenset(f"X-Amz-{name}" for name in (*_FIELDS, "Algorithm", "Date", "Expires"))
_PAYLOAD_HEADER = "x-amz-content-sha256"
_TIME_FORMAT = "%Y%m%dT%H%M%SZ"
_CREDENTIAL = re.compile(r"([!-.0-~]+)/([0-9]{8}/[ -.0-~]*/s3/aws4_request)")
_BLANKS = re.compile(r"[ \t]+")
_EMPTY_HASH = hashlib.sha256().hexdigest()


class Signed(NamedTuple):
    """The parts of a request that a signature covers. Header values are Latin-1."""

    method: str
    raw_path: bytes
    path: bytes
    query: list[tuple[bytes, bytes]]
    headers: dict[str, str]


@dataclass(frozen=True)
class Claim:
    """What a request says of its signature. Only a presigned one `expires`."""

    key_id: str
    scope: str
    moment: datetime.datetime
    signed_headers: str
    signature: str
    payload_hash: str
    expires: int | None


@dataclass
class Chain:
    """Checks signatures that each cover the one before."""

    key: bytes
    claim: Claim
    last: str = ""

    def sign(self, kind: str, *lines: str) -> str:
        moment = self.claim.moment.strftime(_TIME_FORMAT)
        text = "\n".join((ALGORITHM + kind, moment, self.claim.scope, *lines))
        return hmac.digest(self.key, text.encode(), "sha256").hex()

    def check_chunk(self, sha256: str, signature: bytes) -> None:
        self._check(self.sign("-PAYLOAD", self.last, _EMPTY_HASH, sha256), signature)

    def check_trailer(self, sha256: str, signature: bytes) -> None:
        self._check(self.sign("-TRAILER", self.last, sha256), signature)

    def _check(self, expected: str, signature: bytes) -> None:
        if not hmac.compare_digest(expected.encode(), signature):
            raise S3Error("SignatureDoesNotMatch", "a chunk of the body has the wrong signature")
        self.last = expected


def read_claim(request: Signed) -> Claim:
    query = {name.decode("latin-1"): value.decode("latin-1") for name, value in request.query}
    header = request.headers.get("authorization")
    if "AWSAccessKeyId" in query or (header and header.startswith("AWS ")):
        raise S3Error(
            "InvalidRequest",
            f"this is Signature Version 2: use {ALGORITHM}, as clients do for the region p2pstore",
        )
    if header is not None and PARAMETERS & query.keys():
        raise S3Error("InvalidArgument", "a request is signed in its header or its URL, not both")
    if header is not None:
        return _from_header(header, request.headers)
    if PARAMETERS & query.keys():
        return _from_query(query, request.headers)
    raise S3Error("AccessDenied", "there is no anonymous access: sign the request")


def verify(request: Signed, claim: Claim, secret: str, now_seconds: float) -> Chain:
    age = now_seconds - claim.moment.timestamp()
    if claim.expires is None and abs(age) > MAX_SKEW_SECONDS:
        raise S3Error("RequestTimeTooSkewed", f"the request's time is {age:.0f} s from the peer's")
    if claim.expires is not None and not -MAX_SKEW_SECONDS <= age <= claim.expires:
        raise S3Error("AccessDenied", f"Request {'has expired' if age > 0 else 'is not valid yet'}")
    names = claim.signed_headers.split(";")
    required = ("host", *(name for name in request.headers if name.startswith("x-amz-")))
    # The payload's hash has a line of its own in what is signed.
    if unsigned := [name for name in required if name not in (*names, _PAYLOAD_HEADER)]:
        raise S3Error("AccessDenied", f"the header {unsigned[0][:100]} is not signed")

    key = f"AWS4{secret}".encode()
    for part in claim.scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    chain = Chain(key, claim, claim.signature)
    query = sorted(
        (quote(n, ""), quote(v, "")) for n, v in request.query if n != b"X-Amz-Signature"
    )
    rest = [
        "&".join(map("=".join, query)),
        *(f"{name}:{_BLANKS.sub(' ', request.headers.get(name, ''))}" for name in names),
        "",
        claim.signed_headers,
    ]
    payloads = [claim.payload_hash]
    if claim.expires is not None and _PAYLOAD_HEADER not in names:
        payloads.append(UNSIGNED)  # Whoever uses a URL may add a hash that its signer did not know.
    # Some clients sign the path as they send it, and not as AWS would quote it.
    paths = dict.fromkeys((quote(request.path), request.raw_path.decode("latin-1")))
    for path, payload in product(paths, payloads):
        canonical = "\n".join((request.method, path, *rest, payload)).encode("latin-1")
        expected = chain.sign("", hashlib.sha256(canonical).hexdigest())
        if hmac.compare_digest(expected.encode(), claim.signature.encode()):
            return chain
    raise S3Error("SignatureDoesNotMatch", "the signature is wrong: check the secret key")


def _from_header(header: str, headers: dict[str, str]) -> Claim:
    code = "AuthorizationHeaderMalformed"
    algorithm, _, rest = header.partition(" ")
    fields = dict(field.strip().partition("=")[::2] for field in rest.split(","))
    if algorithm != ALGORITHM or fields.keys() != {*_FIELDS}:
        raise S3Error(code, f"Authorization must be {ALGORITHM} with {', '.join(_FIELDS)}")
    if _PAYLOAD_HEADER not in headers:
        raise S3Error("InvalidRequest", "the header x-amz-content-sha256 is missing")
    moment = _moment(headers.get("x-amz-date") or headers.get("date", ""), "AccessDenied")
    return _claim(fields, moment, headers[_PAYLOAD_HEADER], None, code)


def _from_query(query: dict[str, str], headers: dict[str, str]) -> Claim:
    code = "AuthorizationQueryParametersError"
    if PARAMETERS - query.keys() or query["X-Amz-Algorithm"] != ALGORITHM:
        raise S3Error(code, f"a URL needs {', '.join(sorted(PARAMETERS))}, with {ALGORITHM}")
    expires = query["X-Amz-Expires"]
    if not re.fullmatch("[0-9]{1,6}", expires) or int(expires) > MAX_EXPIRY_SECONDS:
        raise S3Error(code, f"X-Amz-Expires must be from 0 to {MAX_EXPIRY_SECONDS} seconds")
    fields = {name: query[f"X-Amz-{name}"] for name in _FIELDS}
    payload_hash = query.get("X-Amz-Content-Sha256") or headers.get(_PAYLOAD_HEADER)
    moment = _moment(query["X-Amz-Date"], code)
    return _claim(fields, moment, payload_hash or UNSIGNED, int(expires), code)


def _claim(
    fields: dict[str, str], moment: datetime.datetime, payload: str, expires: int | None, code: str
) -> Claim:
    credential = _CREDENTIAL.fullmatch(fields["Credential"])
    if not credential or not credential[2].startswith(moment.strftime("%Y%m%d")):
        raise S3Error(code, "the credential must be KEY/DATE/REGION/s3/aws4_request, for its date")
    headers, signature = fields["SignedHeaders"], fields["Signature"]
    return Claim(credential[1], credential[2], moment, headers, signature, payload, expires)


def _moment(text: str, code: str) -> datetime.datetime:
    try:
        if re.fullmatch("[0-9]{8}T[0-9]{6}Z", text):
            return datetime.datetime.fromisoformat(text)
        return parsedate_to_datetime(text).astimezone(datetime.UTC)
    except (ValueError, OverflowError) as error:
        raise S3Error(code, "the request needs a valid x-amz-date, or Date") from error
