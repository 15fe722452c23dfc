"""The three things that must agree: the pages, the committed vectors and the code's types."""

import importlib
import json
import pkgutil
import re
from pathlib import Path

import msgspec.inspect

import p2pstore
from p2pstore.disks.remote.messages import MemberRequest
from p2pstore.home.invitation import _Token
from p2pstore.model.codec import Value
from p2pstore.wire.messages.objects import ObjectRequest
from p2pstore.wire.request import Request, reply_type

PROTOCOL = Path(__file__).parents[2] / "protocol"
LAYERS = ("model", "wire", "disks", "mesh", "cluster", "objects", "home", "membership", "daemon")
PRESENT_NAMES = {"Unfolded": "OwedSegments", "Parting": "SplitRecord"}


def vectors(name):
    def restore(item):
        if "hex" in item and item.get("type") in PRESENT_NAMES:
            return item | {"type": PRESENT_NAMES[item["type"]]}
        return bytes.fromhex(item["$bin"]) if item.keys() == {"$bin"} else item

    return json.loads((PROTOCOL / "vectors" / f"{name}.json").read_bytes(), object_hook=restore)


def pattern(size, step):
    return bytes(i * step % 251 for i in range(size))


def table_rows(*heading):
    """The cells, without backticks, of every table whose heading begins like this."""
    for page in sorted(PROTOCOL.glob("*.md")):
        for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text("utf-8")):
            first, _, *rows = (
                [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]
                for line in table.splitlines()
            )
            if tuple(first[: len(heading)]) == heading:
                yield from rows


def _modules():
    for layer in LAYERS:
        folder = Path(p2pstore.__file__).parent / layer
        for found in pkgutil.walk_packages([str(folder)], f"p2pstore.{layer}."):
            yield importlib.import_module(found.name)


MODULES = list(_modules())


def descendants(base):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("p2pstore."):
            yield kind
            yield from descendants(kind)


def types_within(info, found):
    """Add to `found` each map with named fields that `info` can contain."""
    if hasattr(info, "fields") and not isinstance(info, msgspec.inspect.NamedTupleType):
        if info.cls.__name__ in found:
            assert found[info.cls.__name__].cls is info.cls, "two values share a name"
            return found
        found[info.cls.__name__] = info
    inner = [field.type for field in getattr(info, "fields", ())]
    inner += [*getattr(info, "types", ()), *getattr(info, "item_types", ())]
    inner += [getattr(info, name) for name in ("item_type", "value_type") if hasattr(info, name)]
    for other in inner:
        types_within(other, found)
    return found


def _values():
    found = {}
    for kind in descendants(Value):
        if kind not in (Request, ObjectRequest, MemberRequest, _Token):
            types_within(msgspec.inspect.type_info(kind), found)
    return found


VALUES = _values()
"""By name, the description of every type that is sent or stored."""
REQUESTS = {name: info.cls for name, info in VALUES.items() if issubclass(info.cls, Request)}


def replies(request):
    info = msgspec.inspect.type_info(reply_type(request))
    return [option.cls.__name__ for option in getattr(info, "types", [info])]
