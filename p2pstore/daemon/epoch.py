"""The number that tells this start of a peer from every earlier one."""

from functools import partial

import trio

from p2pstore.errors import UnwritableError
from p2pstore.home.home import Boot, Home
from p2pstore.runtime.seam import Runtime


class Epoch:
    """Rises with every start, and when a namespace is inherited from a peer with a higher one."""

    def __init__(self, runtime: Runtime, home: Home, port: int, above: int) -> None:
        self._runtime = runtime
        self._home = home
        self.boot = Boot(max(home.load_boot(runtime).epoch, above) + 1, port)
        self.life = self.boot.epoch << 32 | int.from_bytes(runtime.random_bytes(4)) >> 1
        """Tells this start from any other, even one that a copy of the home gave its epoch."""
        home.store_boot(runtime.disk, self.boot)

    async def reach(self, epoch: int) -> int:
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
