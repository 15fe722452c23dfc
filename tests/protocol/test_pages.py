"""The tables in protocol/ say what the code does."""

import json
from dataclasses import MISSING, fields

import msgspec
import pytest
from msgspec import inspect

from p2pstore import P2PStoreError
from p2pstore.home.settings import Settings
from tests.protocol import sources
from tests.protocol.sources import REQUESTS, VALUES, table_rows


def notation(info):
    """A type as protocol/README.md writes it."""
    match info:
        case inspect.IntType(ge=0, le=most):
            return "count" if most == 2**63 - 1 else f"count ≤ {most}"
        case inspect.IntType(ge=None, le=None):
            return "int"
        case inspect.StrType(pattern=None):
            return "str"
        case inspect.StrType(pattern=r"^[0-9a-f]{16}\Z"):
            return "id"
        case inspect.BytesType(min_length=None, max_length=256):
            return "indicators"
        case inspect.BytesType(min_length=least, max_length=most) if least == most:
            return f"bin{most or ''}"
        case inspect.VarTupleType(item_type=item, max_length=most):
            return f"[{notation(item)}]" + (f" ≤ {most}" if most else "")
        case inspect.TupleType(item_types=items):
            return f"({', '.join(map(notation, items))})"
        case inspect.NamedTupleType(fields=items):
            return f"({', '.join(notation(item.type) for item in items)})"
        case inspect.FloatType():
            return "float"
        case inspect.DictType(key_type=key, value_type=value):
            return f"{{{notation(key)}: {notation(value)}}}"
        case inspect.UnionType(types=options):
            return " or ".join(map(notation, options))
        case inspect.LiteralType(values=values):
            return " or ".join(map(json.dumps, sorted(values)))
        case inspect.StructType(cls=kind) | inspect.DataclassType(cls=kind):
            return kind.__name__
    return {inspect.BoolType: "bool", inspect.NoneType: "nil", inspect.AnyType: "any"}[type(info)]


def literal(default):
    if default is None:
        return "nil"
    if isinstance(default, msgspec.Struct):
        return json.dumps(msgspec.to_builtins(default))
    if isinstance(default, tuple) and default:
        return f"({', '.join(map(literal, default))})"
    return json.dumps("" if default == b"" else default)


def fields_in_code(info):
    listed = [(info.tag_field, json.dumps(info.tag))] if getattr(info, "tag", None) else []
    for field in info.fields:
        written = notation(field.type)
        if field.default_factory is not msgspec.NODEFAULT:
            written += f" = {literal(field.default_factory())}"
        elif not field.required:
            written += f" = {literal(field.default)}"
        listed.append((field.encode_name, written))
    return listed


def fields_in_pages():
    found = {}
    for value, name, written, _ in table_rows("Value", "Field", "Type"):
        if value:
            assert value not in found, f"{value} is specified twice"
            listed = found[value] = []
        if name:
            # The code has one type for both.
            listed.append((name, written.replace("bin ≤ 256", "indicators")))
    return found


SPECIFIED = fields_in_pages()


@pytest.mark.parametrize("name", sorted({*VALUES, *SPECIFIED}))
def test_a_field_table_has_the_names_order_types_and_defaults_of_the_code(name):
    assert name in VALUES, "the pages specify a value that the code does not have"
    assert SPECIFIED.get(name) == fields_in_code(VALUES[name])


def test_the_request_table_has_every_reply_and_deadline():
    assert {row[0]: row[1:3] for row in table_rows("Request", "Reply", "Seconds")} == {
        name: [" or ".join(sources.replies(kind)), f"{kind.seconds:.0f}"]
        for name, kind in REQUESTS.items()
    }


def test_the_error_table_has_every_code():
    codes = {kind.code for kind in (P2PStoreError, *sources.descendants(P2PStoreError))}
    assert {row[0] for row in table_rows("Code", "Meaning")} == codes


def test_the_envelope_table_has_every_magic_and_each_has_a_vector():
    in_code = {
        value.decode()
        for module in sources.MODULES
        for name, value in vars(module).items()
        if name.endswith("MAGIC")
    }
    specified = {row[0]: row[1] for row in table_rows("Magic", "Value")}
    assert {*specified, "P2PS", "P2SG"} == in_code
    pinned = {file["magic"]: file["type"] for file in sources.vectors("files")["files"]}
    assert {**pinned, "P2SH": "ShardHeader"} == specified


def test_the_settings_table_has_every_key_and_default():
    assert {row[0]: row[1] for row in table_rows("Setting", "Default")} == {
        field.name: "Required" if field.default is MISSING else literal(field.default)
        for field in fields(Settings)
    }


def test_the_key_table_has_the_purposes_of_the_vectors():
    purposes = {item["purpose"] for item in sources.vectors("keys")["derived"]}
    assert {row[0] for row in table_rows("Purpose", "Salt")} == purposes
