"""Listens on a port that is chosen once and then kept, so that others find it after a restart."""

import logging
from collections.abc import Awaitable, Callable

from p2pstore.errors import P2PStoreError
from p2pstore.runtime.seam import T
from p2pstore.wire.transport.sockets import join_address, split_address

log = logging.getLogger(__name__)

DEFAULT_LISTEN = "127.0.0.1:0"


async def listen(
    bind: Callable[[str], Awaitable[T]], address: str, last_port: int, setting: str
) -> T:
    """Bind `address` and return the listener. Port 0 means `last_port` if it is free, or else any.

    On failure, raise a P2PStoreError that tells the operator to change `setting`.
    """
    host, port = split_address(address)
    if last_port and not port:
        try:
            return await bind(join_address(host, last_port))
        except OSError as error:
            log.warning("port %d is not free (%s), so another is taken", last_port, error.strerror)
    try:
        return await bind(address)
    except OSError as error:
        raise P2PStoreError(
            f"cannot listen on {address} ({error.strerror}): change {setting}"
        ) from error
