"""The number that tells this start of a peer from every earlier one."""

from functools import partial

import trio

from p2pstore.errors import UnwritableError
from p2pstore.home.home import Boot, Home
from p2pstore.runtime.seam import Runtime


class Epoch:
    """The peer's present epoch, which is always stored before it is used.

    Making one begins a start: it stores an epoch above both the home's and `above`, which is what
    the roll call found. It rises again when a namespace is inherited from a peer with a higher one.
    Segment numbers begin from the epoch, so this keeps any from being used twice.
    """

    def __init__(self, runtime: Runtime, home: Home, port: int, above: int) -> None:
        self._runtime = runtime
        self._home = home
        self.boot = Boot(max(home.load_boot(runtime).epoch, above) + 1, port)
        self.life = self.boot.epoch << 32 | int.from_bytes(runtime.random_bytes(4)) >> 1
        """Tells this start from any other, even one that a copy of the home gave its epoch."""
        home.store_boot(runtime.disk, self.boot)

    async def reach(self, epoch: int) -> int:
        """Raise the epoch durably to at least `epoch`, and return what it then is.

        Raise an UnwritableError if it cannot be stored. Calls must not overlap.
        """
        if epoch > self.boot.epoch:
            boot = Boot(epoch, self.boot.port)
            try:
                with trio.CancelScope(shield=True):
                    await self._runtime.offload(
                        partial(self._home.store_boot, self._runtime.disk, boot)
                    )
            except OSError as error:
                raise UnwritableError(
                    f"cannot write to {self._home.path}: {error.strerror}"
                ) from error
            self.boot = boot
        return self.boot.epoch
