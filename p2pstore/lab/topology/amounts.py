"""Amounts of bytes, and a site's disks with their sizes, as people write them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.values import shown, whole_number

_PREFIXES = "kmgtpe"
_NUMBER = r"\d{1,24}(?:[.,]\d{1,24})?(?:e[+-]?\d{1,2})?"
_AMOUNT = re.compile(rf"({_NUMBER})\s*(?:(b|bytes?)|([{_PREFIXES}])(b|ib?|))?")
_MAX_BYTES = 10**21
# A comma between two digits is a decimal one. A space separates only after a unit.
_BETWEEN_DISKS = re.compile(
    r"\s*(?:(?<!\de)\+|[;&|]|\band\b|(?<!\d),|,(?!\d))\s*|(?<=[bkmgtpi])\s+(?=\d)"
)
_SEVERAL = re.compile(r"(\d{1,9})\s*[x×*]\s*(.*)")


@dataclass(frozen=True)
class Disks:
    """A site's disks. `sizes`, in bytes, and `folders` are empty unless they were stated."""

    count: int
    sizes: tuple[int, ...] = ()
    folders: tuple[str, ...] = ()


def amount(value: object) -> int:
    """Bytes. `4TB` counts in thousands; `4TiB`, and `4T` as du prints it, in 1,024s."""
    text = value.strip().casefold() if isinstance(value, str) else shown(value)
    if not (match := _AMOUNT.fullmatch(unicodedata.normalize("NFKC", text))):
        raise InvalidError(f"{shown(value)} is not an amount: write it like 500GB, 1.5TB or 2TiB")
    digits, plain, prefix, ending = match.groups()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise InvalidError(
            f"the amount {shown(value)} can be read two ways: "
            f"write {digits.replace(',', '')} or {digits.replace(',', '.')}"
        )
    number = Decimal(digits.replace(",", "."))
    if number and not (plain or prefix):
        raise InvalidError(f"the amount {shown(value)} has no unit: add one, such as B, GB or TB")
    if prefix:
        number *= (1000 if ending == "b" else 1024) ** (1 + _PREFIXES.index(prefix))
    if number > _MAX_BYTES:
        raise InvalidError(f"the amount {shown(value)} is above the limit of 1,000 EB")
    return round(number)


def amount_text(size_bytes: float, *, exact: bool = False) -> str:
    """In thousands, as disks are sold. `amount` reads an exact text back to the byte."""
    power = 0
    while power < len(_PREFIXES) and size_bytes >= 999.5 * 1000**power:
        if exact and size_bytes % 1000 ** (power + 1):
            break
        power += 1
    unit = f"{_PREFIXES[power - 1].upper()}B" if power else "B"
    if exact:
        return f"{int(size_bytes) // 1000**power} {unit}"
    return f"{float(f'{size_bytes / 1000**power:.3g}'):g} {unit}"


def disk_count(value: object) -> int:
    if not 1 <= (count := whole_number("the number of disks", value)) <= 255:
        raise InvalidError(f"the number of disks is {count}: it must be from 1 to 255")
    return count


def disks(value: object, unit: str = "") -> Disks:
    """From a count, from sizes such as `2x4TB+1TB`, or from a list or a table by folder of sizes.

    With a `unit`, as from a column's heading, a plain number is a size.
    """
    if isinstance(value, Mapping):
        if unfit := [name for name in value if not (str(name).strip() and str(name).isprintable())]:
            raise InvalidError(f"{shown(unfit[0])} cannot name a disk's folder")
        return Disks(disk_count(len(value)), tuple(map(_size, value.values())), (*map(str, value),))
    if isinstance(value, list):
        sizes = [size for each in value for size in _sizes(each, unit)]
    elif isinstance(value, str) and (unit or re.search(r"\d.*[^\d\s.,]", value)):
        sizes = _sizes(value, unit)
    else:
        return Disks(disk_count(value))
    return Disks(disk_count(len(sizes)), tuple(sizes))


def sizes_text(sizes: tuple[int, ...], *, exact: bool = False) -> str:
    """`disks` reads an exact text back."""
    runs = ((len([*alike]), amount_text(size, exact=exact)) for size, alike in groupby(sizes))
    return " + ".join(f"{count} x {size}" if count > 1 else size for count, size in runs)


def _sizes(value: object, unit: str) -> list[int]:
    if not isinstance(value, str):
        return [_size(value)]
    sizes: list[int] = []
    for term in _BETWEEN_DISKS.split(unicodedata.normalize("NFKC", value).casefold().strip()):
        several = _SEVERAL.fullmatch(term)
        count, size = (disk_count(several[1]), several[2]) if several else (1, term)
        sizes += [_size(size + unit * size[-1:].isdigit())] * count
        disk_count(len(sizes))
    return sizes


def _size(value: object) -> int:
    try:
        size = amount(value)
    except InvalidError as error:
        raise InvalidError(f"{error}. Disks are a count, or sizes such as 2x4TB+1TB") from None
    if not size:
        raise InvalidError("a disk's size is 0: leave that disk out")
    return size
