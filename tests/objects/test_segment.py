import pytest
from hypothesis import given
from hypothesis import strategies as st

from p2pstore import CorruptError, P2PStoreError
from p2pstore.objects.format.segment import FRAME_BYTES, Cipher, Header, data_capacity
from tests.support import content

CIPHER = Cipher(bytes(32), "0123456789abcdef")
SALT = bytes(16)


def read(sealed, offset, length, cipher=CIPHER, number=7):
    header = Header.parse(sealed)
    span = header.frames(offset, length)
    return bytes(cipher.open_data(number, header, [sealed[span.start : span.stop]], offset, length))


@given(st.integers(1, 3 * FRAME_BYTES + 1), st.data())
def test_any_range_opens_from_its_own_frames(size, draw):
    data = content(size, size)
    sealed = CIPHER.seal(7, SALT, b"table", [data[:10], data[10:]])
    offset = draw.draw(st.integers(0, size - 1))
    length = draw.draw(st.integers(1, size - offset))
    assert read(sealed, offset, length) == data[offset : offset + length]
    assert CIPHER.open_table(7, sealed) == b"table"


@given(st.integers(4096, 3 * FRAME_BYTES), st.integers(0, 2000))
def test_capacity_is_the_most_that_fits(size, table):
    most = data_capacity(size, table)
    sizes = [len(CIPHER.seal(7, SALT, bytes(table), [bytes(n)])) for n in (most, most + 1)]
    assert sizes[0] <= size < sizes[1]


def test_a_change_to_any_byte_is_an_error():
    sealed = CIPHER.seal(7, SALT, b"table", [b"some data"])
    for position in range(len(sealed)):
        changed = bytearray(sealed)
        changed[position] ^= 0x40
        with pytest.raises(P2PStoreError):
            (CIPHER.open_table(7, changed), read(changed, 0, 9))


def test_a_segment_opens_only_as_itself():
    sealed = CIPHER.seal(7, SALT, b"", [b"some data"])
    for other in (
        {"number": 8},
        {"cipher": Cipher(CIPHER.secret, "f" * 16)},
        {"cipher": Cipher(b"x" * 32, CIPHER.owner)},
    ):
        with pytest.raises(CorruptError):
            read(sealed, 0, 9, **other)
