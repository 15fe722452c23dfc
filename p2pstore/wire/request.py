"""What every request has: a method name, a reply type and a deadline."""

from functools import cache
from typing import Any, ClassVar, Generic, TypeVar, get_args

from p2pstore.model.codec import Value

R = TypeVar("R")


class Request(Value, Generic[R]):
    """A request whose reply is an R. Its class name is its method name on the wire."""

    seconds: ClassVar[float] = 120.0
    times_link: ClassVar[bool] = False
    """Whether it is answered at once, so that the time it takes is that of the link."""


class Done(Value):
    """A reply with nothing to say, or only a payload."""


@cache
def reply_type(kind: type[Request[Any]]) -> Any:
    (base,) = kind.__orig_bases__  # type: ignore[attr-defined]
    return get_args(base)[0]
