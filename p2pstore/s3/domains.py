"""The host names that the operator has declared for the S3 endpoint: a file in the home."""

import re
from collections.abc import Iterable
from pathlib import Path

from p2pstore.errors import InvalidError, P2PStoreError
from p2pstore.runtime.files import read_file, replace_file
from p2pstore.runtime.host.system import SystemDisk

FILE_NAME = "s3-domains"
MAX_DOMAINS = 64
_DOMAIN = re.compile(r"(?=.{1,253}$)[a-z0-9_-]+(\.[a-z0-9_-]+)*")


def checked(name: str) -> str:
    domain = name.strip().lower().removesuffix(".")
    if not _DOMAIN.fullmatch(domain):
        raise InvalidError(
            f"{name[:80]!r} is not a host name: write it as s3.example.org, with no scheme, "
            "port or *"
        )
    return domain


def load(home: Path) -> list[str]:
    path = home / FILE_NAME
    try:
        return list(map(checked, read_file(SystemDisk(), path).decode(errors="replace").split()))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise P2PStoreError(f"cannot read {path}: {error.strerror}") from error
    except InvalidError as error:
        raise P2PStoreError(f"{path}: {error}") from error


def store(home: Path, domains: Iterable[str]) -> None:
    listed = sorted({*domains})
    if len(listed) > MAX_DOMAINS:
        raise InvalidError(f"a peer has at most {MAX_DOMAINS} domains: remove one first")
    replace_file(SystemDisk(), home / FILE_NAME, "".join(f"{d}\n" for d in listed).encode())
