"""The recovery kit: the network secret as a few numbered lines, to print and keep elsewhere.

A kit may have to be typed in from paper. So it uses Crockford's base 32, which has no characters
that look alike, and each line ends in a check that shows which line has a typing slip.
"""

import base64
import re
from collections.abc import Iterator

import xxhash

from p2pstore.errors import CorruptError, InvalidError
from p2pstore.model import envelope
from p2pstore.model.codec import Bytes32, Id, Value

MAGIC = b"P2RK"
MAX_FILE_BYTES = 64 * 1024
_LINE_BYTES = 15
_NUMBER, _DATA, _CHECK = 2, 24, 4
_LINE = _NUMBER + _DATA + _CHECK
_BASE32 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
_CROCKFORD = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_TO_CROCKFORD, _FROM_CROCKFORD = (
    bytes.maketrans(_BASE32, _CROCKFORD),
    bytes.maketrans(_CROCKFORD, _BASE32),
)
_LOOKALIKES = bytes.maketrans(b"OILU", b"011V")


class Kit(Value):
    """What a restore needs beside the disks: the secret that opens their copy of the home.

    Member processes admit a restore by `id`. `addresses` are those of a few other peers, to ask if
    the disks are lost too.
    """

    secret: Bytes32
    id: Id
    name: str
    addresses: tuple[str, ...] = ()

    def text(self) -> str:
        """Return the page to print: instructions, and then the numbered lines."""
        return (
            f"p2pstore recovery kit for {self.name}\n\n"
            "Keep it away from the site. Whoever has it can read all the network's data.\n"
            "With the site's disks, it brings the site back:\n\n"
            f"    p2pstore restore --kit FILE {self.name} --disk DIR...\n\n"
            "Write --member for --disk if the site's disks are not a pool.\n"
            "Only the numbered lines are needed. Case and spacing do not matter.\n\n"
            + "".join(_lines(envelope.wrap(MAGIC, self)))
        )

    @classmethod
    def parse(cls, content: bytes) -> "Kit":
        """Return the kit in `content`, or raise an InvalidError that names the faulty line.

        Only ASCII letters and digits count, so any encoding, wrapping or quoting will do. The kit
        begins at the first line 01 that passes its check, and text around it is ignored.
        """
        if len(content) > MAX_FILE_BYTES:
            raise InvalidError(
                f"it is larger than {MAX_FILE_BYTES} bytes, so it is no recovery kit"
            )
        text = re.sub(rb"[^0-9A-Z]", b"", content.upper()).translate(_LOOKALIKES)
        starts = (found.start() for found in re.finditer(b"01", text))
        start = next((at for at in starts if _read_line(text[at : at + _LINE], 1)), None)
        if start is None:
            raise InvalidError(
                "it is no recovery kit, or its line 01 has a typing slip: compare it with the "
                "original"
            )
        packed = b""
        try:
            while not packed or len(packed) < envelope.size(MAGIC, packed):
                number, line = len(packed) // _LINE_BYTES + 1, text[start : start + _LINE]
                if not (data := _read_line(line, number)):
                    fault = (
                        "has a typing slip" if line.startswith(b"%02d" % number) else "is missing"
                    )
                    raise InvalidError(f"line {number:02} {fault}: compare it with the original")
                packed, start = packed + data, start + _LINE
            return envelope.unwrap(MAGIC, packed, cls)
        except CorruptError as error:
            raise InvalidError("its lines are not all of one recovery kit") from error


def _encode(data: bytes) -> bytes:
    return base64.b32encode(data).translate(_TO_CROCKFORD)


def _check(numbered: bytes) -> bytes:
    return _encode(xxhash.xxh3_64_digest(numbered))[:_CHECK]


def _lines(packed: bytes) -> Iterator[str]:
    for number, start in enumerate(range(0, len(packed), _LINE_BYTES), 1):
        data = _encode(packed[start : start + _LINE_BYTES].ljust(_LINE_BYTES, b"\0"))
        groups = re.findall("....", (data + _check(b"%02d" % number + data)).decode())
        yield f"{number:02}: {' '.join(groups)}\n"


def _read_line(line: bytes, number: int) -> bytes:
    """Return the data of a line, or b"" unless it has this `number` and passes its check."""
    data = line[_NUMBER : _NUMBER + _DATA]
    numbered = b"%02d" % number + data
    if len(line) != _LINE or line != numbered + _check(numbered):
        return b""
    return base64.b32decode(data.translate(_FROM_CROCKFORD))
