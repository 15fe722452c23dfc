"""Single values as people write them: names, whole numbers and latencies."""

import difflib
import math
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from p2pstore.errors import InvalidError

_MS_PER_UNIT = {
    unit: scale
    for scale, units in [
        (1.0, "ms msec millis millisecond milliseconds"),
        (1e3, "s sec second seconds"),
        (1e-3, "us μs usec microsecond microseconds"),
        (1e-6, "ns nanosecond nanoseconds"),
    ]
    for unit in units.split()
}
_LATENCY_WORDS = {"latency", "latencies", "delay", "rtt", "ping", "latenz", "latence", "latencia"}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*([^\W\d]*)")
_THOUSANDS = re.compile(r"\+?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_LONGEST_NUMBER = 64


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put a place (a file, a line, a peer) in front of any complaint raised inside."""
    try:
        yield
    except InvalidError as error:
        raise InvalidError(f"{where}: {error}") from error.__cause__


def shown(value: object) -> str:
    """A value from a file, short and safe to print."""
    if isinstance(value, str):
        return repr(value if len(value) <= 70 else value[:67] + "...")
    if isinstance(value, int) and value.bit_length() > 64:
        return "a huge number"
    return reprlib.repr(value)


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    by_fold = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:80].casefold(), by_fold, n=1)
    return f" (did you mean {by_fold[close[0]]!r}?)" if close else ""


def words(heading: str) -> list[str]:
    """`FromNodeId`, `from_node_id` and `From node (id)` all give from, node, id."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def name_text(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    if type(value) is int and value.bit_length() <= 64:
        return str(value)
    raise InvalidError(f"{shown(value)} cannot name a peer: write the name as text in quotes")


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def whole_number(what: str, value: object) -> int:
    text = value.strip() if isinstance(value, str) else shown(value)
    # Data frames turn a column with gaps into floats, so 8.0 counts as whole.
    if not (whole := re.fullmatch(r"([+-]?\d{1,9})([.,]0{1,2})?", text)):
        raise InvalidError(f"{what} is {shown(value)}: write a whole number below 256")
    return int(whole[1])


def is_unit(word: str) -> bool:
    return word.casefold() in _MS_PER_UNIT


def latency_scale(heading: str) -> float | None:
    """Milliseconds per unit of a column or attribute, or None if it is not a latency."""
    parts = words(heading)
    units = [_MS_PER_UNIT[part] for part in parts if part in _MS_PER_UNIT]
    if _LATENCY_WORDS.intersection(parts) or parts in (["ms"], ["time", "ms"], ["latencyms"]):
        return units[-1] if units else 1.0
    return None


def _quantity(text: str) -> tuple[str, str] | None:
    if len(text) > _LONGEST_NUMBER:
        return None
    text = text.strip().casefold().replace("−", "-")
    if grouped := _GROUPED.match(text):  # 1,250.5 and 1.250,5 show which mark is which.
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    match = _QUANTITY.fullmatch(text)
    return (match[1], match[2]) if match and (not match[2] or is_unit(match[2])) else None


def is_quantity(text: str) -> bool:
    return _quantity(text) is not None


def has_decimal_comma(text: str) -> bool:
    """True for `12,5`, but not for `1,250`, whose comma may group thousands."""
    number, _ = _quantity(text) or ("", "")
    return "," in number and not _THOUSANDS.fullmatch(number)


def latency_ms(value: object, scale: float = 1.0, *, decimal_comma: bool = False) -> float | None:
    """`decimal_comma` says that the file's other latencies are written like `12,5`."""
    if is_blank(value):
        return None
    number, unit = _quantity(value if isinstance(value, str) else shown(value)) or ("nan", "")
    if ("." if decimal_comma else ",") in number and _THOUSANDS.fullmatch(number):
        whole, rest = re.split("[.,]", number)
        raise InvalidError(
            f"the latency {shown(value)} can be read two ways: "
            f"write {whole}{rest} or {whole}.{rest}0"
        )
    result = float(number.replace(",", ".")) * _MS_PER_UNIT.get(unit, scale)
    if not math.isfinite(result) or result < 0:
        raise InvalidError(
            f"the latency is {shown(value)}: write milliseconds, 0 or more, such as 12.5"
        )
    return result


def latency_heading(headings: Iterable[str]) -> tuple[str, float] | None:
    """The column or attribute that holds the latency, with its milliseconds per unit."""
    found = [(name, scale) for name in headings if (scale := latency_scale(name)) is not None]
    if len(found) > 1:
        plain = [each for each in found if words(each[0]) in (["latency"], ["latency", "ms"])]
        if len(plain) != 1:
            raise InvalidError(
                f"both {shown(found[0][0])} and {shown(found[1][0])} could be the latency: keep one"
            )
        return plain[0]
    return found[0] if found else None


def latency_in(attributes: Mapping[str, object]) -> float | None:
    """The latency among the attributes of an edge."""
    found = latency_heading(key for key, value in attributes.items() if not is_blank(value))
    return latency_ms(attributes[found[0]], found[1]) if found else None
