"""Every failure that p2pstore reports. `code` names the class on the wire."""

from typing import ClassVar


class P2PStoreError(Exception):
    """The base of all errors. The message names the cause and, where there is one, the remedy."""

    code: ClassVar[str] = "failed"


class InvalidError(P2PStoreError):
    """A name, parameter, file or request is not acceptable. Nothing was changed."""

    code = "invalid"


class TooLargeError(InvalidError):
    """An object would have more pieces than one may. On the wire it is an InvalidError."""


class NotFoundError(P2PStoreError):
    """No such peer, bucket or key."""

    code = "not-found"


class NoBucketError(NotFoundError):
    """No such bucket."""

    code = "no-bucket"


class UnreachableError(P2PStoreError):
    """A peer did not answer. A request that was already sent may still take effect."""

    code = "unreachable"


class RefusedError(P2PStoreError):
    """The other side understood, and declined."""

    code = "refused"


class NotYetError(RefusedError):
    """Other work has to finish first, in the ordinary course of things."""

    code = "not-yet"


class NotEmptyError(RefusedError):
    """A bucket cannot be deleted while it has objects."""

    code = "not-empty"


class ConditionError(RefusedError):
    """A conditional write found another version of its key. Nothing was changed."""

    code = "condition"


class QuotaError(RefusedError):
    """A write would take a bucket past its quota. Nothing was changed."""

    code = "quota"


class NotPoolError(RefusedError):
    """The request is for a pool of disks, and the peer has members."""

    code = "not-pool"


class LendingError(RefusedError):
    """A fold would take more space than its neighbor lends. Nothing was changed."""

    code = "lending"


class FencedError(RefusedError):
    """The caller has been evicted, restored or started elsewhere, and has yet to hear of it."""

    code = "fenced"


class RetiredError(RefusedError):
    """This home's peer has left, or was evicted or restored elsewhere, so `serve` exits with 0."""


class RowTakenError(RefusedError):
    """A neighbor's parity holds another of the caller's pieces in that row."""

    code = "row-taken"


class UnwritableError(P2PStoreError):
    """Too few members can be written, or a disk is full."""

    code = "unwritable"


class UnrecoverableError(P2PStoreError):
    """Too little of the data can be reached to decode it."""

    code = "unrecoverable"


class IncompleteError(UnrecoverableError):
    """Part of a catalog cannot be read, so an answer could be short or out of date."""

    code = "incomplete"


class CorruptError(P2PStoreError):
    """Bytes failed their checksum or do not parse."""

    code = "corrupt"


class ChangedError(P2PStoreError):
    """What was being read has been replaced or removed meanwhile."""

    code = "changed"


class MovedError(UnreachableError):
    """The peer that was asked no longer keeps that namespace. Nothing was changed."""

    code = "moved"


class ExhaustedError(UnreachableError):
    """A process has run out of open files, memory or threads. Its disks may well be sound."""

    code = "exhausted"


class UnsupportedError(P2PStoreError):
    """A method or format of another release. It is not damage, so it is never overwritten."""

    code = "unsupported"


class ProtocolError(P2PStoreError):
    """The other side broke the protocol."""

    code = "protocol"


def from_code(code: str, message: str) -> P2PStoreError:
    """Rebuild an error that crossed the wire. An unknown code gives the base class."""
    kinds: list[type[P2PStoreError]] = [P2PStoreError]
    for kind in kinds:
        if kind.code == code:
            return kind(message)
        kinds.extend(kind.__subclasses__())
    return P2PStoreError(message)
