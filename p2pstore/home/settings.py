"""The settings in config.toml, which an operator may change while the peer is stopped."""

import codecs
import ipaddress
import json
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from p2pstore.cluster.api import LendingTerms
from p2pstore.disks.pool.layout import BANDS, MAX_DISKS
from p2pstore.disks.remote.client import SCHEME
from p2pstore.errors import InvalidError
from p2pstore.home.listening import DEFAULT_LISTEN
from p2pstore.mesh.agreements.terms import DEFAULT_MAX_NEIGHBORS
from p2pstore.model.sizes import Allowance
from p2pstore.wire.transport.sockets import join_address, split_address

_MAX_BYTES = 1024 * 1024
_POOL_KEEPS = "20%"
_MEMBERS_COMMENT = (
    "# Relative paths start at this folder. Members are known by their markers, not by\n"
    "# their order here.\n"
)


@dataclass(frozen=True)
class Settings:
    """The contents of config.toml. The comments that `to_toml` writes explain each field.

    It lists either `members` or a pool's `disks`. Each is a folder, whose path may be relative to
    the home, or a process's tcp:// address.
    """

    members: tuple[str, ...] = ()
    listen: str = DEFAULT_LISTEN
    advertise: str = ""
    max_neighbors: int = DEFAULT_MAX_NEIGHBORS
    scrub_days: float = 30
    s3: str = ""
    web: str = DEFAULT_LISTEN
    tls_certificate: str = ""
    tls_key: str = ""
    disks: tuple[str, ...] = ()
    rebuild_minutes: float = 10
    move_megabytes_per_second: float = 50
    bands: int = BANDS
    lend: str | int = ""
    keep: str | int = ""

    @property
    def lending(self) -> LendingTerms:
        """The terms that `lend` and `keep` give. Unless they are set, only a pool keeps room."""
        return LendingTerms(
            _allowance("lend", self.lend, "none"), _allowance("keep", self.keep, self._usual_keep)
        )

    @property
    def _usual_keep(self) -> str:
        return _POOL_KEEPS if self.disks else "none"

    def with_lending(self, lend: str | None, keep: str | None) -> "Settings":
        """Return the settings with those that are given. Raise an InvalidError for a bad one.

        One that is put back to its default is left out, since the first release would refuse it.
        """

        def setting(given: str | None, present: str | int, default: str) -> str | int:
            if given is None:
                return present
            text = str(Allowance.parse(given) or "none")
            return "" if text == default else text

        return replace(
            self,
            lend=setting(lend, self.lend, "none"),
            keep=setting(keep, self.keep, self._usual_keep),
        )

    @property
    def places(self) -> tuple[str, ...]:
        return self.disks or self.members

    def with_places(self, places: Iterable[str]) -> "Settings":
        """Return the settings that list these in place of the present disks, or members."""
        listed = tuple(places)
        return replace(self, disks=listed) if self.disks else replace(self, members=listed)

    def check(self, members: int) -> None:
        """Raise an InvalidError unless the settings are usable, and list a pool or n `members`."""
        host, _ = split_address(self.listen)
        if self.advertise:
            host, _ = split_address(self.advertise)
        if is_wildcard(host):
            raise InvalidError(
                f"other peers cannot dial {host}: give the address that they should use as "
                "advertise (HOST:PORT)"
            )
        if self.disks:
            self._check_pool()
        elif len(self.members) != members or not members:
            raise InvalidError(f"k + r is {members}, but {len(self.members)} members are listed")
        if not (self.max_neighbors >= 0 and self.scrub_days >= 0):
            raise InvalidError("max_neighbors and scrub_days cannot be negative")
        for address in filter(None, (self.s3, self.web)):
            split_address(address)
        for name, value in (("lend", self.lend), ("keep", self.keep)):
            _allowance(name, value, "none")
        if self.tls_key and not self.tls_certificate:
            raise InvalidError("a TLS key needs its certificate")
        if "\0" in self.tls_certificate + self.tls_key:
            raise InvalidError("a TLS file's path cannot have a NUL")
        for member in self.places:
            if member.startswith(SCHEME):
                split_address(member.removeprefix(SCHEME))
        if any(not path or "\0" in path for path in self.places):
            raise InvalidError(f"every {'disk' if self.disks else 'member'} needs a path")

    def _check_pool(self) -> None:
        if self.members:
            raise InvalidError("it takes either members or disks, and not both")
        if len(self.disks) > MAX_DISKS:
            raise InvalidError(f"a pool has at most {MAX_DISKS} disks")
        if len({*self.disks}) < len(self.disks):
            raise InvalidError("a disk is listed twice")
        if not (self.rebuild_minutes >= 0 and self.move_megabytes_per_second >= 0):
            raise InvalidError("rebuild_minutes and move_megabytes_per_second cannot be negative")
        if not 1 <= self.bands <= BANDS:
            raise InvalidError(f"bands must be from 1 to {BANDS}")

    def address(self, port: int) -> str:
        """Return the address at which others dial this peer, when it listens on `port`."""
        host, advertised = split_address(self.advertise or self.listen)
        return join_address(host, advertised or port)

    def to_toml(self) -> str:
        return (
            "# Port 0 picks a free port, and keeps it for as long as it stays free.\n"
            f"listen = {_quoted(self.listen)}\n"
            "# Where other peers dial this one, if not at the address above.\n"
            f"advertise = {_quoted(self.advertise)}\n"
            f"max_neighbors = {self.max_neighbors}\n"
            "# Every shard is read and checked this often. 0 is never.\n"
            f"scrub_days = {self.scrub_days:g}\n"
            "# Where the S3 endpoint and the status page listen. An empty address turns one off.\n"
            f"s3 = {_quoted(self.s3)}\n"
            f"web = {_quoted(self.web)}\n"
            "# PEM files. With them, both speak HTTPS. The key may be in the certificate's file.\n"
            f"tls_certificate = {_quoted(self.tls_certificate)}\n"
            f"tls_key = {_quoted(self.tls_key)}\n"
            f"{self._lending_toml()}"
        ) + self._places_toml()

    def _lending_toml(self) -> str:
        lines = (
            ("lend", self.lend, "The most disk space that is lent to neighbors"),
            ("keep", self.keep, "How much of its own data this site keeps room for"),
        )
        return "".join(
            f'# {meaning}: a size, a share, or "none".\n{name} = {_quoted(str(value))}\n'
            for name, value, meaning in lines
            if value != ""
        )

    def _places_toml(self) -> str:
        listed = "".join(f"    {_quoted(path)},\n" for path in self.places)
        if not self.disks:
            return f"{_MEMBERS_COMMENT}members = [\n{listed}]\n"
        return (
            "# How long a disk may be missing before it is rebuilt. 0 is for ever.\n"
            f"rebuild_minutes = {self.rebuild_minutes:g}\n"
            "# How fast bands move between disks. 0 is as fast as they can.\n"
            f"move_megabytes_per_second = {self.move_megabytes_per_second:g}\n"
            + (f"bands = {self.bands}\n" if self.bands != BANDS else "")
            + "# Relative paths start here. Edit one only if its disk has moved,\n"
            "# and otherwise use `disk add` and `disk remove`.\n"
            f"disks = [\n{listed}]\n"
        )

    @classmethod
    def from_toml(cls, content: bytes, path: Path, members: int | None) -> "Settings":
        """Parse and check a file's content, or raise an InvalidError that names `path`.

        `members` is how many it must list, or None for any number. Byte order marks, UTF-16 and any
        line ending are accepted, since people save this file with all kinds of editors.
        """
        try:
            if len(content) > _MAX_BYTES:
                raise InvalidError(f"it is larger than {_MAX_BYTES} bytes")
            wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            text = content.decode("utf-16" if wide else "utf-8-sig")
            table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
            if unknown := table.keys() - cls.__dataclass_fields__.keys():
                known = ", ".join(cls.__dataclass_fields__)
                raise InvalidError(f"{min(unknown)!r} is not a setting; they are {known}")
            settings = msgspec.convert(table, cls)
            settings.check(members or len(settings.members))
        except UnicodeDecodeError as error:
            raise InvalidError(f"{path} is not text: save it as UTF-8") from error
        except (ValueError, RecursionError, msgspec.ValidationError, InvalidError) as error:
            raise InvalidError(f"{path}: {error}") from error
        return settings


def _allowance(name: str, value: str | int, default: str) -> Allowance | None:
    try:
        return Allowance.parse(default if value == "" else value)
    except InvalidError as error:
        raise InvalidError(f"{name}: {error}") from error


def _quoted(text: str) -> str:
    """Return `text` as a TOML string. JSON's escapes are valid there, and DEL needs one too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def is_wildcard(host: str) -> bool:
    """Return whether `host` is an address such as 0.0.0.0, which can be bound but not dialled."""
    try:
        return ipaddress.ip_address(host).is_unspecified
    except ValueError:
        return False
