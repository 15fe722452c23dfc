"""Typed values to msgpack and back. Everything from outside is checked here, once."""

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


@dataclass_transform(frozen_default=True)
class Value(msgspec.Struct, frozen=True, omit_defaults=True):
    """A msgpack map. Fields at their default are left out, and unknown fields are ignored."""


def encode(value: object) -> bytes:
    return msgspec.msgpack.encode(value)


def unpack(data: bytes | bytearray | memoryview) -> Any:
    try:
        return msgpack.unpackb(data)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise CorruptError(f"not valid msgpack ({type(error).__name__}: {error})") from error


def convert(plain: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(plain, kind, builtin_types=(bytes,))
    except (TypeError, MemoryError):
        raise  # Not the value's fault: msgspec turns a TypeError of its into a ValidationError.
    except Exception as error:  # Also whatever a __post_init__ raises.
        raise CorruptError(f"not as specified ({error})") from error


def decode(data: bytes | bytearray | memoryview, kind: type[T]) -> T:
    return convert(unpack(data), kind)
