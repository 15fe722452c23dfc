"""Objects to and from local files."""

import os
import shutil
import stat
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

from p2pstore.client.session import Session
from p2pstore.client.transfer import Progress
from p2pstore.client.transfers.receiving import Selection, download, sink_of
from p2pstore.client.transfers.sending import source_of, upload
from p2pstore.names import Address
from p2pstore.runtime.host.threads import in_thread, shared_pool
from p2pstore.runtime.seam import AnyPath, Buffer, offload
from p2pstore.wire.messages.objects import ObjectInfo, Written

_SMALL_BYTES = 256 * 1024


async def put_file(
    session: Session, address: Address, path: AnyPath, progress: Progress
) -> Written:
    with ExitStack() as cleanup:
        content, size = await offload(shared_pool, lambda: _open(path))
        if isinstance(content, FileIO):
            cleanup.enter_context(content)
        progress(0, size)
        return await upload(session, address, source_of(content), progress)


def _open(path: AnyPath) -> tuple[bytes | FileIO, int]:
    """The file and its size. A small one is read at once, which spares it two more threads."""
    with ExitStack() as cleanup:
        status = os.fstat((file := cleanup.enter_context(FileIO(path))).fileno())
        if stat.S_ISREG(status.st_mode) and 0 < status.st_size <= _SMALL_BYTES:
            return file.readall(), status.st_size
        cleanup.pop_all()
        return file, status.st_size


async def get_file(
    session: Session, address: Address, path: Path, selection: Selection, progress: Progress
) -> ObjectInfo:
    """`path` gets the whole result, or stays as it was."""
    with ExitStack() as cleanup:
        partial = path.with_name(f".p2pstore-{os.urandom(8).hex()}.part")
        file: FileIO | None = None

        async def write(data: Buffer) -> None:
            nonlocal file
            if file is None:  # Nothing is created until there is something to write.
                path.parent.mkdir(parents=True, exist_ok=True)
                cleanup.callback(partial.unlink, missing_ok=True)
                file = cleanup.enter_context(FileIO(partial, "x"))
                with suppress(FileNotFoundError):
                    shutil.copymode(path, partial)
            await sink_of(file)(data)

        info = await download(session, address, selection, write, progress)
        assert file is not None
        if path.exists():  # A power cut must not leave neither the old content nor the new.
            await in_thread(lambda: os.fsync(file.fileno()))
        file.close()
        partial.replace(path)
        return info


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and not replaced."""
    try:
        mode = path.stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))
