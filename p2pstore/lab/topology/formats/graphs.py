"""The formats that graph tools write: GraphML, GML and networkx's node-link JSON."""

import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from xml.etree import ElementTree

import networkx

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.draft import Draft, check_size
from p2pstore.lab.topology.facts import settings_in
from p2pstore.lab.topology.values import (
    latency_in,
    latency_scale,
    located,
    name_text,
    shown,
)
from p2pstore.names import check_peer_name

Attributes = Mapping[str, object]

_GRAPHML = "{http://graphml.graphdrawing.org/xmlns}"
_GML_TOKEN = re.compile(
    r'(?P<string>"[^"]*")|(?P<comment>#.*)|(?P<graph>\bgraph\s*\[)|\b[A-Za-z]\w*'
    r"|(?P<number>[+-]?\.?\d[\w.,+-]*)"
)


def _draft(
    defaults: Attributes,
    nodes: Iterable[tuple[object, Attributes]],
    edges: Iterable[tuple[object, object, Attributes]],
) -> Draft:
    draft = Draft()
    with located("the graph's defaults"):
        draft.defaults = settings_in(defaults)
    for node, attributes in nodes:
        with located(f"peer {shown(node)}"):
            own = settings_in(attributes)
        draft.declare(node, own)
    for a, b, attributes in edges:
        with located(f"the link {shown(a)} - {shown(b)}"):
            latency = latency_in(attributes)
            draft.link(draft.declared(a), draft.declared(b), latency)
        if latency is None and "weight" in attributes:
            draft.note("Edge weights were not used. If they are latencies, name them 'latency'.")
    return draft


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """networkx reports a malformed file with whichever exception it happens to run into."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InvalidError, RecursionError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        cause = re.sub(r"at \((\d+), (\d+)\)$", r"at line \1, column \2", cause)
        if isinstance(error, AttributeError | TypeError | LookupError):
            cause = "a graph, node or edge is malformed"
        if len(cause) > 120:
            cause = f"{cause[:70]}...{cause[-40:]}"
        raise InvalidError(f"not valid {kind} ({cause}): correct it, or export it again") from error


def read_graphml(text: str) -> Draft:
    if declaration := re.search(r"<!(ENTITY|ATTLIST)", text):
        line = text.count("\n", 0, declaration.start()) + 1
        raise InvalidError(
            f"line {line}: XML {declaration[1]} declarations are not accepted: remove the DOCTYPE"
        )
    with _parsing("GraphML"):
        # XML allows nothing before its declaration. Dropping that keeps the line numbers.
        root = ElementTree.fromstring(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text))
        ids = _prepare_graphml(root)
        graph = networkx.parse_graphml(
            ElementTree.tostring(root, encoding="unicode"), force_multigraph=True
        )
    return _draft(
        {**graph.graph["node_default"], **{k: v for k, v in graph.graph.items() if v != ""}},
        ((node, graph.nodes[node]) for node in ids),
        ((a, b, {**graph.graph["edge_default"], **own}) for a, b, own in graph.edges(data=True)),
    )


def _prepare_graphml(root: ElementTree.Element) -> list[str]:
    """Rule out what networkx would drop or invent without a word. Returns the nodes' ids."""
    for element in root.iter():
        element.tag = _GRAPHML + element.tag.rpartition("}")[2]
    graphs = list(root.iter(_GRAPHML + "graph"))
    if len(graphs) != 1 or graphs[0] not in root:
        raise InvalidError(
            f"expected one <graph> inside <graphml>, and the file has {len(graphs)}: "
            "export a single graph without groups"
        )
    for key in root.findall(_GRAPHML + "key"):
        # Values stay text, so that `12 ms` works and an unrelated attribute cannot fail.
        key.attrib.pop("yfiles.type", None)
        key.set("attr.type", "string")
        name = key.attrib.setdefault("attr.name", key.get("id", ""))
        if key.get("for") not in ("node", "edge"):
            key.set("for", "node" if latency_scale(name) is None else "edge")
        for default in key.findall(_GRAPHML + "default"):
            default.text = default.text or " "
    nodes, edges = (graphs[0].findall(_GRAPHML + tag) for tag in ("node", "edge"))
    check_size(len(nodes), 0)
    for kind, elements, needed in (("node", nodes, ["id"]), ("edge", edges, ["source", "target"])):
        for number, element in enumerate(elements, 1):
            if missing := [name for name in needed if name not in element.attrib]:
                raise InvalidError(f"<{kind}> number {number} has no {missing[0]}: add one")
            element.attrib = {name: element.attrib[name] for name in needed}
    return [node.attrib["id"] for node in nodes]


def read_gml(text: str) -> Draft:
    with _parsing("GML"):
        graph = networkx.parse_gml(_GML_TOKEN.sub(_prepare_gml, text).split("\n"), label="id")
    labels = {node: own["label"] for node, own in graph.nodes(data=True) if "label" in own}
    flaw = _flaw_in_labels(list(labels.values()), len(graph)) if labels else None
    names = labels if labels and not flaw else {node: node for node in graph}
    draft = _draft(
        graph.graph,
        ((names[node], own) for node, own in graph.nodes(data=True)),
        ((names[a], names[b], own) for a, b, own in graph.edges(data=True)),
    )
    if flaw:
        draft.note(f"Peers are named by their ids, because {flaw}.")
    return draft


def _prepare_gml(token: re.Match[str]) -> str:
    """Allow repeated edges, and keep numbers as text: networkx reads `007` as 7, `1e-3` as 1."""
    if token["graph"]:
        return f"{token[0]} multigraph 1 "
    if token["number"]:
        return f'"{token[0]}"'
    if token["string"] and "\n" in token[0]:
        return token[0].replace("\n", " ") + "\n" * token[0].count("\n")
    return "" if token["comment"] else token[0]


def _flaw_in_labels(labels: list[object], node_count: int) -> str | None:
    """networkx keeps a node's name in its label, but other tools put free text there."""
    if len(labels) < node_count:
        return "some nodes have no label"
    seen = set()
    for label in labels:
        try:
            name = check_peer_name(unicodedata.normalize("NFC", name_text(label)))
        except InvalidError:
            return f"the label {shown(label)} cannot name a peer"
        if name_text(label) in seen:
            return f"the label {shown(name)} is used twice"
        seen.add(name_text(label))
    return None


def read_node_link(text: str) -> Draft:
    """Not through `networkx.node_link_graph`, which makes a new node of a mistyped link end."""
    with _parsing("JSON"):
        data = json.loads(
            re.sub(r"(?m)^[ \t]*(//|#).*", "", text),  # No JSON string spans lines.
            parse_int=str,
            parse_float=str,
            parse_constant=str,
            object_pairs_hook=_json_object,
        )
    if not isinstance(data, dict) or "nodes" not in data or not {"links", "edges"} & set(data):
        raise InvalidError(
            'this is not node-link JSON: it needs an object with "nodes", and "links" or "edges"'
        )
    if data.get("links") and data.get("edges") and data["links"] != data["edges"]:
        raise InvalidError('"links" and "edges" differ: keep one of them')
    nodes = _json_objects(data, "nodes", ["id"])
    key = "edges" if data.get("edges") or "links" not in data else "links"
    edges = _json_objects(data, key, ["source", "target"])
    defaults = data.get("graph")
    return _draft(
        {**data, **(defaults if isinstance(defaults, dict) else {})},
        ((node["id"], node) for node in nodes),
        ((edge["source"], edge["target"], edge) for edge in edges),
    )


def _json_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    result: dict[str, object] = {}
    for key, value in pairs:
        if result.setdefault(key, value) != value:
            raise InvalidError(f"an object has the key {shown(key)} twice: keep one")
    return result


def _json_objects(data: Attributes, key: str, needed: list[str]) -> list[Attributes]:
    items = data[key]
    wanted = f"an object with {' and '.join(map(json.dumps, needed))}"
    if not isinstance(items, list):
        raise InvalidError(f'"{key}" is {shown(items)}: write a list, each entry {wanted}')
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict) or not all(name in item for name in needed):
            raise InvalidError(f'entry {number} of "{key}" is {shown(item)}: write {wanted}')
    return items
