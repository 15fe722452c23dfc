"""Encodes typed values as msgpack, and decodes them. Everything from outside is checked here."""

from typing import Annotated, Any, TypeAlias, TypeVar, dataclass_transform

import msgpack
import msgspec

from p2pstore.errors import CorruptError

T = TypeVar("T")
replace = msgspec.structs.replace

Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Id: TypeAlias = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{16}\Z")]
Bytes16: TypeAlias = Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]
Bytes32: TypeAlias = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Indicators: TypeAlias = Annotated[bytes, msgspec.Meta(max_length=256)]
"""Elements of GF(2⁸), a byte each, that name rows or columns of a Cauchy matrix."""


@dataclass_transform(frozen_default=True)
class Value(msgspec.Struct, frozen=True, omit_defaults=True):
    """The base of every stored or sent value: a frozen struct that is encoded as a msgpack map.

    Fields at their default are left out, and unknown fields are ignored. Constraints in the field
    types are checked on decoding, and not on construction.
    """


def encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value)


def unpack(data: bytes | bytearray | memoryview) -> Any:
    """Return the plain dicts, lists and scalars in `data`, or raise CorruptError."""
    try:
        return msgpack.unpackb(data)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise CorruptError(f"not valid msgpack ({type(error).__name__}: {error})") from error


def convert(plain: object, kind: type[T]) -> T:
    """Return what `unpack` gave as a `kind`, or raise CorruptError if it does not fit."""
    try:
        return msgspec.convert(plain, kind, builtin_types=(bytes,))
    except (TypeError, MemoryError):
        raise  # Not the value's fault: msgspec turns a TypeError of its into a ValidationError.
    except Exception as error:  # Also whatever a __post_init__ raises.
        raise CorruptError(f"not as specified ({error})") from error


def decode(data: bytes | bytearray | memoryview, kind: type[T]) -> T:
    """Return the `kind` that `data` encodes, or raise CorruptError."""
    return convert(unpack(data), kind)
