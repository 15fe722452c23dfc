"""The one place where a topology file's bytes become text."""

import codecs
import re
from pathlib import Path

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.values import shown

MAX_FILE_BYTES = 16 * 2**20

# The UTF-32 marks come first because the little-endian one starts like UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CONTAINERS = {
    b"PK\x03\x04": "this is a workbook or a zip archive: save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "this is a workbook: save it as CSV",
    b"\x1f\x8b": "the file is compressed: unpack it with gunzip",
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)["']""")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_BINARY = "this is not a text file", "give an edge list, GraphML, GML, node-link JSON or TOML"


class NotATopologyError(InvalidError):
    """Its `advice` is only for topologies. A reader of other tables gives its own after `cause`."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause}: {advice}" if advice else cause)
        self.cause = cause


def read_text(path: Path) -> str:
    """The file's text, without byte-order marks and with every line ending as a line feed."""
    data = _read_bytes(path)
    for magic, advice in _CONTAINERS.items():
        if data.startswith(magic):
            raise InvalidError(advice)
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = _decode(data).replace("\ufeff", "").removesuffix("\x1a")
    if _CONTROL.search(text):
        raise NotATopologyError(*_BINARY)
    if not text.strip():
        raise NotATopologyError("the file is empty", "add peers and their links")
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def _read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            kind = "a directory" if path.is_dir() else "a pipe or a device"
            raise NotATopologyError(f"this is {kind}", "give the path of a topology file")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InvalidError(
            f"cannot read the file ({error.strerror}): check its path and permissions"
        ) from error
    if len(data) > MAX_FILE_BYTES:
        raise NotATopologyError(
            f"the file is above the limit of {MAX_FILE_BYTES >> 20} MiB",
            "keep only its peers and links",
        )
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if 0 in head:
        # Separators and line ends are ASCII, whose high byte is zero in UTF-16.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 20:
            raise NotATopologyError(*_BINARY)
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = _DECLARED.match(head)
    # A declaration that is legible as ASCII cannot be in UTF-16, whatever it claims.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return "utf-8"


def _decode(data: bytes) -> str:
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding.startswith(("utf-16", "utf-32")) and data.startswith(
            (b"\xff\xfe", b"\xfe\xff")
        ):
            raise InvalidError(
                "the file is cut short or damaged: save it again as UTF-8"
            ) from error
        if _CONTROL.search(data[:4096].decode("latin-1")):
            raise NotATopologyError(*_BINARY) from error
        # Nothing says which code page this is, and a guess would misspell names.
        lines = data[: error.start + 1].splitlines()
        raise InvalidError(
            f"line {len(lines)}: the byte 0x{data[error.start]:02x} after "
            f"{shown(lines[-1][-30:-1].decode(errors='replace'))} is not {encoding.upper()}: "
            "save the file as UTF-8 (in Excel, 'CSV UTF-8')"
        ) from error
    except (LookupError, UnicodeError) as error:
        raise InvalidError(
            f"the declared encoding {shown(encoding)} is unknown: save the file as UTF-8"
        ) from error
