"""Signed chunks, against the worked examples in AWS's documentation."""

import datetime
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2pstore.s3.errors import S3Error
from p2pstore.s3.requests import signature
from p2pstore.s3.requests.chunked import Dechunker

SECRET = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
NOW = datetime.datetime(2013, 5, 24, tzinfo=datetime.UTC).timestamp()
PLAIN = (
    {"content-length": "66824", "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"},
    "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    b"ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
    b"0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
    b"b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    b"\r\n",
)
WITH_TRAILER = (
    {
        "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
        "x-amz-trailer": "x-amz-checksum-crc32c",
    },
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    b"b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
    b"1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
    b"2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    b"x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:"
    b"d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
)


def decode(example, step, damage=lambda body: body):
    own, seed, first, second, last, trailer = example
    headers = own | {
        "content-encoding": "aws-chunked",
        "host": "s3.amazonaws.com",
        "x-amz-date": "20130524T000000Z",
        "x-amz-decoded-content-length": "66560",
        "x-amz-storage-class": "REDUCED_REDUNDANCY",
    }
    headers["authorization"] = (
        "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
        f"SignedHeaders={';'.join(sorted(headers))},Signature={seed}"
    )
    path = b"/examplebucket/chunkObject.txt"
    request = signature.Signed("PUT", path, path, [], headers)
    dechunker = Dechunker(signature.verify(request, signature.read_claim(request), SECRET, NOW))
    body = damage(
        b"10000;chunk-signature=%s\r\n%s\r\n" % (first, b"a" * 65536)
        + b"400;chunk-signature=%s\r\n%s\r\n" % (second, b"a" * 1024)
        + b"0;chunk-signature=%s\r\n%s" % (last, trailer)
    )
    data = b"".join(dechunker.feed(body[at : at + step]) for at in range(0, len(body), step))
    return data, dechunker.finish()


@pytest.mark.parametrize("step", [1, 77, 10**6])
def test_the_examples_decode_however_they_are_cut(step):
    assert decode(PLAIN, step) == (b"a" * 66560, {})
    assert decode(WITH_TRAILER, step) == (b"a" * 66560, {"x-amz-checksum-crc32c": "sOO8/Q=="})


@pytest.mark.parametrize(
    "damage",
    [
        lambda body: body.replace(b"aaaa", b"aaab", 1),
        lambda body: body.replace(b"sOO8", b"s008"),
        lambda body: body[: body.index(b"400;")] + body[body.rindex(b"0;chunk") :],
        lambda body: body[: body.rindex(b"0;chunk")] + b"0\r\n\r\n",
        lambda body: body[: body.index(b"x-amz-trailer")],
    ],
)
def test_a_changed_or_dropped_chunk_or_trailer_is_noticed(damage):
    with pytest.raises(S3Error) as caught:
        decode(WITH_TRAILER, 4096, damage)
    assert caught.value.code == "SignatureDoesNotMatch"


@given(st.lists(st.sampled_from([b"0", b"2", b"\r\n", b"\n", b"a:", b";", b"\xff"]), max_size=20))
def test_any_bytes_give_the_same_result_whole_and_piece_by_piece(pieces):
    def outcome(parts):
        dechunker = Dechunker(None)
        with suppress(S3Error):
            return b"".join(map(dechunker.feed, parts)), dechunker.finish()

    assert outcome(pieces) == outcome([b"".join(pieces)])
