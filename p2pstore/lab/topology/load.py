"""From what the user typed to a checked topology."""

import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from p2pstore.code.layout.cycles import DEFAULT_FLOOR, Cycle
from p2pstore.errors import InvalidError
from p2pstore.lab.topology import builtin
from p2pstore.lab.topology.draft import Draft, Topology
from p2pstore.lab.topology.formats.edge_list import read_edge_list
from p2pstore.lab.topology.formats.graphs import read_gml, read_graphml, read_node_link
from p2pstore.lab.topology.formats.site_list import find_site_list, read_site_list
from p2pstore.lab.topology.formats.table import read_table
from p2pstore.lab.topology.formats.text import read_text
from p2pstore.lab.topology.formats.toml import read_toml
from p2pstore.lab.topology.levels import with_levels
from p2pstore.lab.topology.values import did_you_mean, located

_BY_SUFFIX: dict[str, Callable[[str], Draft]] = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".json": read_node_link,
    ".toml": read_toml,
}
_BY_CONTENT: list[tuple[str, Callable[[str], Draft]]] = [
    (r"\A\s*<", read_graphml),
    (r"\A\s*\{", read_node_link),
    (r"^ *graph\s*\[", read_gml),
    (r"^ *(\[+(defaults|peers|links|cycles)\b|(peers|links) *=)", read_toml),
]


def load_topology(
    spec: str,
    *,
    k: int | None = None,
    r: int | None = None,
    delta: int | None = None,
    levels: int | None = None,
    floor: int = DEFAULT_FLOOR,
    gamma: int = 1,
) -> Topology:
    """Build a form such as `ring:6`, or read a file. Every failure is an InvalidError.

    A peer's own parameters in a file come first, then the arguments, then the file's defaults.
    """
    given = {"k": k, "r": r, "delta": delta}
    with _about(spec):
        plain = _draft(spec).finish({key: n for key, n in given.items() if n is not None})
    paper12 = builtin.is_well_formed(spec) and builtin.form_of(spec) == "paper12"
    return with_levels(plain, levels, floor, gamma, paper12=paper12)


def load_facts(spec: str) -> Topology:
    """For the sites' disks, amounts and possible links, so a list of sites will do as well."""
    with _about(spec):
        draft = _draft(spec, needs_links=False)
        # The code is of no interest, so it must not exhaust the field on the way in.
        draft.cycles.clear()
        return draft.finish({"delta": 0})


def load_cycles(spec: str) -> list[Cycle]:
    """A file's cycles alone, for a network whose peers and links exist already."""
    with _about(spec):
        if cycles := _draft(spec).cycles:
            return cycles
        raise InvalidError("it has no [[cycles]]: add some, or give a number of levels instead")


def _about(spec: str) -> AbstractContextManager[None]:
    if not spec.strip():
        raise InvalidError(f"the topology is empty: give a file or one of {builtin.USAGE}")
    label = spec if spec.isprintable() else repr(spec)
    return located(label if len(label) <= 200 else f"{label[:60]}...{label[-120:]}")


def _draft(spec: str, *, needs_links: bool = True) -> Draft:
    if builtin.is_well_formed(spec):
        return builtin.build(spec)
    path = os.path.expanduser(spec) if spec.isprintable() else spec
    if os.path.exists(path):
        return _read(Path(path), needs_links)
    form = builtin.form_of(spec)
    if form in builtin.FORMS:
        return builtin.build(spec)
    raise InvalidError(
        f"no such file{did_you_mean(form, builtin.FORMS)}. Give a file or one of {builtin.USAGE}"
    )


def _read(path: Path, needs_links: bool) -> Draft:
    text = read_text(path)
    suffix = path.suffix.lower()
    reader = _BY_SUFFIX.get(suffix) or next(
        (read for mark, read in _BY_CONTENT if re.search(mark, text[:4096], re.MULTILINE)), None
    )
    try:
        return reader(text) if reader else _read_rows(text, suffix == ".tsv", needs_links)
    except RecursionError:
        raise InvalidError("the file is nested too deeply: keep only its peers and links") from None


def _read_rows(text: str, tsv: bool, needs_links: bool) -> Draft:
    table = read_table(text, tsv=tsv)
    if not (sites := find_site_list(table)):
        return read_edge_list(table)
    if needs_links:
        raise InvalidError(
            "this lists sites, not links: `plan --suggest` picks links for it. If these are "
            "links, put the header 'source,target' above them"
        )
    return read_site_list(sites)
