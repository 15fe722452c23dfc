"""Whole directory trees, many files at once, so that small ones share segments."""

import os
import resource
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import trio

from p2pstore import names
from p2pstore.client.listing import list_objects
from p2pstore.client.session import Session
from p2pstore.client.transfer import Progress
from p2pstore.client.transfers.files import get_file, put_file
from p2pstore.client.transfers.receiving import Selection
from p2pstore.errors import (
    ChangedError,
    CorruptError,
    IncompleteError,
    InvalidError,
    NotFoundError,
    UnrecoverableError,
)
from p2pstore.names import Address
from p2pstore.runtime import tasks
from p2pstore.wire.messages.objects import CreateBucket, ListObjects

_PUTS_AT_ONCE = 256
_GETS_AT_ONCE = 128
_OTHER_FILES = 32
_BYTES_AT_ONCE = 48 * 1024 * 1024
# A large file is streamed, and has about this much in memory.
_STREAM_BYTES = 32 * 1024 * 1024
_ONE_FILE_ERRORS = (InvalidError, NotFoundError, ChangedError, CorruptError, UnrecoverableError)


@dataclass
class TreeResult:
    """`problems` names each file or key that was not copied, and why."""

    objects: int = 0
    size: int = 0
    problems: list[str] = field(default_factory=list)


class _Copier:
    """A failure of one file is noted. One that would fail every file ends the copy."""

    def __init__(self, nursery: trio.Nursery, progress: Progress, at_once: int) -> None:
        self.result = TreeResult()
        self._nursery = nursery
        self._progress = progress
        self._slots = trio.Semaphore(at_once)
        self._memory = tasks.Budget(_BYTES_AT_ONCE)

    async def start(
        self, name: str, size: int, copy: Callable[[Progress], Awaitable[object]]
    ) -> None:
        await tasks.acquire(self._slots)
        await self._memory.take(min(size, _STREAM_BYTES))
        self._nursery.start_soon(self._run, name, size, copy)

    def fail(self, name: str, error: Exception) -> None:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        self.result.problems.append(f"{name}: {cause}")

    async def _run(
        self, name: str, size: int, copy: Callable[[Progress], Awaitable[object]]
    ) -> None:
        try:
            await copy(lambda done, _: self._progress(done, 0))
            self.result.objects += 1
            self.result.size += size
        except (OSError, *_ONE_FILE_ERRORS) as error:
            self.fail(name, error)
        self._memory.give_back(min(size, _STREAM_BYTES))
        self._slots.release()


@asynccontextmanager
async def _copying(progress: Progress, at_once: int) -> AsyncIterator[_Copier]:
    """Each copy may have a file open, so there are no more of them than the process may open."""
    open_files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if open_files != resource.RLIM_INFINITY:
        at_once = max(1, min(at_once, open_files - _OTHER_FILES))
    async with tasks.nursery() as nursery:
        yield _Copier(nursery, progress, at_once)


async def put_tree(session: Session, prefix: Address, root: Path, progress: Progress) -> TreeResult:
    root.stat()
    async with _copying(progress, _PUTS_AT_ONCE) as copier:
        found = list(_walk(root, copier, session.warn))
        progress(0, sum(size for _, _, size in found))
        for path, relative, size in found:
            try:
                address = Address(
                    prefix.peer, prefix.bucket, names.check_key(prefix.key + relative)
                )
            except InvalidError as error:
                copier.fail(path, error)
                continue
            await copier.start(path, size, partial(put_file, session, address, path))
    if not copier.result.objects:
        await session.call(CreateBucket(prefix.peer, prefix.bucket))
    return copier.result


def _walk(
    root: Path, copier: _Copier, warn: Callable[[str], None]
) -> Iterator[tuple[str, str, int]]:
    """Each file's path, its path inside `root`, and its size. Links to files are followed."""
    if not root.is_dir():
        yield str(root), root.name, root.stat().st_size
        return
    folders = [(str(root), "")]
    while folders:
        folder, inside = folders.pop()
        try:
            entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
        except OSError as error:
            copier.fail(folder, error)
            continue
        for entry in entries:
            try:
                if entry.is_dir(follow_symlinks=False):
                    folders.append((entry.path, f"{inside}{entry.name}/"))
                elif entry.is_file():
                    yield entry.path, inside + entry.name, entry.stat().st_size
                else:
                    warn(f"skipped {entry.path}: it is not a file, or a link to one")
            except OSError as error:
                copier.fail(entry.path, error)


async def get_tree(
    session: Session, prefix: Address, root: Path, progress: Progress, *, allow_stale: bool
) -> TreeResult:
    if prefix.key and not prefix.key.endswith("/"):
        folder = replace(prefix, key=prefix.key + "/")
        if (await session.call(ListObjects(folder.peer, folder.bucket, folder.key))).objects:
            prefix = folder
    if root.exists() and not root.is_dir():
        raise InvalidError(f"{root} is not a folder: pick another place for the files")
    selection = Selection(allow_stale=allow_stale, bulk=True)
    places = _Places(root)
    async with (
        _copying(progress, _GETS_AT_ONCE) as copier,
        aclosing(list_objects(session, prefix)) as listing,
    ):
        try:
            async for info in listing:
                address = replace(prefix, key=info.key)
                relative = info.key.removeprefix(prefix.key) or info.key.rpartition("/")[2]
                try:
                    if info.key.endswith("/") and not info.size:
                        places.folder(relative.removesuffix("/"))
                        continue
                    path = places.file(relative)
                except (InvalidError, OSError) as error:
                    copier.fail(f"the key {info.key!r}", error)
                    continue
                progress(0, info.size)
                copy = partial(get_file, session, address, path, selection)
                await copier.start(f"the key {info.key!r}", info.size, copy)
        except IncompleteError as error:
            copier.result.problems.append(str(error))
    if not (copier.result.objects or copier.result.problems or places.folders):
        if prefix.key:
            raise NotFoundError(f"no key starts with {prefix}: `ls` lists the keys")
        places.folder("")
    return copier.result


class _Places:
    """Turns keys, taken in order, into paths that are distinct and stay inside the root."""

    def __init__(self, root: Path) -> None:
        self.folders = 0
        self._root = root.resolve()
        self._first: str | None = None
        self._files: list[str] = []

    def folder(self, relative: str) -> None:
        (self._inside(relative) if relative else self._root).mkdir(parents=True, exist_ok=True)
        self.folders += 1

    def file(self, relative: str) -> Path:
        path = self._inside(relative)
        # Only the first key, if it is the prefix itself, is named out of order.
        if relative == self._first:
            raise InvalidError("another key is already written to that file")
        self._first = self._first or relative
        self._files.append(relative)
        return path

    def _inside(self, relative: str) -> Path:
        if "\0" in relative or {"", ".", ".."} & set(relative.split("/")):
            raise InvalidError("it is not a plain path: get it by itself")
        self._files = [other for other in self._files if relative.startswith(other)]
        if any(relative.startswith(other + "/") for other in self._files):
            raise InvalidError("one of its folders is also a key: get it by itself")
        path = self._root / relative
        if not Path(os.path.realpath(path)).is_relative_to(self._root):
            raise InvalidError("a link on its path leads out of the destination")
        return path
