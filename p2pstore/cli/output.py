"""Printing. Keys and names are users' text, so they never reach a terminal as control codes."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from p2pstore.client.transfer import Progress, no_progress

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

_MAX_WARNINGS = 20


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str = "", file: "SupportsWrite[str] | None" = None) -> None:
    print(printable(text), file=file)


def complain(message: str, kind: str = "error") -> None:
    say(f"{kind}: {message}", sys.stderr)


def warner(printed: list[str] | None = None) -> Callable[[str], None]:
    """Prints each warning once, however many files it concerns, and adds it to `printed`."""
    seen = [] if printed is None else printed

    def warn(message: str) -> None:
        if message not in seen and len(seen) <= _MAX_WARNINGS:
            seen.append(message)
            complain(message if len(seen) <= _MAX_WARNINGS else "and more like these", "warning")

    return warn


def plain(value: object) -> object:
    """A reply as JSON values, with every field present."""
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    if isinstance(value, Mapping):
        return {name: plain(field) for name, field in value.items()}
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.hex() if isinstance(value, bytes) else msgspec.to_builtins(value)


def print_json(value: object) -> None:
    print(json.dumps(plain(value), indent=2))


def report(as_json: bool, document: object, *lines: str) -> None:
    """A command's result, in the form that was asked for."""
    if as_json:
        print_json(document)
        return
    for line in lines:
        say(line)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def print_columns(rows: Sequence[Sequence[str]], indent: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say(indent + "  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress_bar(title: str, *, in_bytes: bool = True) -> Iterator[Progress]:
    """A bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress
    from rich.console import Console

    amounts = progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn()
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        *(amounts if in_bytes else [progress.MofNCompleteColumn()]),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task, total = bar.add_task(printable(title)[-40:], total=None), 0

        def advance(done: int, expected: int) -> None:
            nonlocal total
            total += expected
            bar.update(task, advance=done, total=total or None)

        yield advance
