"""Amounts of bytes as people write them, such as `500GB` or `1.5 TiB`."""

import re
from dataclasses import dataclass
from fractions import Fraction

from p2pstore.errors import InvalidError

MAX_BYTES = 2**63 - 1

_PREFIXES = "kMGTP"
_DECIMAL = {f"{prefix}B": 1000**power for power, prefix in enumerate(_PREFIXES, 1)}
_BINARY = {f"{prefix.upper()}iB": 1024**power for power, prefix in enumerate(_PREFIXES, 1)}
# A letter alone is binary, as it is to df, du and rclone.
_SCALES = {
    **dict.fromkeys(("", "b", "byte", "bytes"), 1),
    **{unit.lower(): scale for unit, scale in _DECIMAL.items()},
    **{unit[:length].lower(): scale for unit, scale in _BINARY.items() for length in (1, 2, 3)},
}
_SIZE = re.compile(r"([0-9.,][0-9.,_'\s]{0,40}?)\s*([a-z]*)")
_PLAIN = re.compile(r"[0-9]+|[0-9]*[.,][0-9]+")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,_'\s])[0-9]{3}(\1[0-9]{3})*")


def parse_size(text: str) -> int:
    """Return the bytes in a size, rounded down, or raise an InvalidError that shows the form.

    kB, MB, GB, TB and PB are powers of 1,000. KiB and the like, and K, M, G, T and P alone, are
    powers of 1,024. Case does not matter, and a number with no unit is bytes.
    """
    shown = repr(text[:40])
    match = _SIZE.fullmatch(text.strip().lower())
    if not match or match[2] not in _SCALES or (number := _number(match[1], shown)) is None:
        raise InvalidError(f"{shown} is not a size: write it like 500GB or 2TiB")
    if _SCALES[match[2]] == 1 and number.denominator != 1:
        raise InvalidError(f"{shown} is not a whole number of bytes: add a unit, such as GB")
    if (count := int(number * _SCALES[match[2]])) > MAX_BYTES:
        raise InvalidError(f"{shown} is too large: a size is less than 8192 PiB")
    return count


def format_size(count: int) -> str:
    """Return a size for people to read, in binary units. It is rounded."""
    for unit, scale in reversed(_BINARY.items()):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count} B"


def exact_size(count: int) -> str:
    """Return a short form that `parse_size` reads as exactly `count`: 500 GB stays 500 GB."""
    forms = [f"{count} B"]
    for unit, scale in (*_DECIMAL.items(), *_BINARY.items()):
        if count >= scale and count * 100 % scale == 0:
            whole, hundredths = divmod(count * 100 // scale, 100)
            forms.append(f"{f'{whole}.{hundredths:02}'.rstrip('0').rstrip('.')} {unit}")
    return min(reversed(forms), key=len)


@dataclass(frozen=True)
class Allowance:
    """A setting that is a size, or if `is_percent`, a share of something."""

    amount: float
    is_percent: bool = False

    @classmethod
    def parse(cls, value: str | int) -> "Allowance | None":
        """Read a size or a percentage, or None for `none`. Anything else is an InvalidError."""
        text = str(value).strip()
        if text.lower() == "none":
            return None
        if not text.endswith("%"):
            return cls(parse_size(text))
        digits = text[:-1].strip().replace(",", ".")
        if len(digits) > 12 or not _PLAIN.fullmatch(digits) or float(digits) > 100:
            raise InvalidError(f"{text[:40]!r} is not a share: write it from 0% to 100%")
        return cls(float(digits), is_percent=True)

    def of(self, whole: float) -> int:
        """Return it in bytes, where 100% is `whole`."""
        return int(whole * self.amount / 100 if self.is_percent else self.amount)

    def __str__(self) -> str:
        return f"{self.amount:g}%" if self.is_percent else exact_size(int(self.amount))


def _number(text: str, shown: str) -> Fraction | None:
    """Read digits with a decimal point or comma, or in groups of three. `1,500` could be either."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[1] == "," and not grouped[2]:
            either = f"{text.replace(',', '')} or {text.replace(',', '.')}"
            raise InvalidError(f"{shown} can be read two ways: write {either}")
        if grouped[1] != "." or grouped[2]:
            return Fraction(text.replace(grouped[1], ""))
    return Fraction(text.replace(",", ".")) if _PLAIN.fullmatch(text) else None
