"""How an object is decoded, in words and as a tree."""

from collections.abc import Iterator, Sequence

from p2pstore.cli.output import counted
from p2pstore.wire.messages.objects import Explanation, Node

METHODS = {
    "local": "by its own cluster alone",
    "graph": "along the decoding graph",
    "joint": "by a joint solve",
}


def graph_lines(explanation: Explanation, depth: int = 64) -> Iterator[str]:
    """The decoding graph as a tree, down to `depth` levels below its root."""

    def lines(node: Node, first: str, rest: str, depth: int) -> Iterator[str]:
        yield first + _describe(node, folded=not depth)
        for child in node.children if depth else ():
            joint, gap = ("└─ ", "   ") if child is node.children[-1] else ("├─ ", "│  ")
            yield from lines(child, rest + joint, rest + gap, depth - 1)

    if explanation.graph:
        yield from lines(explanation.graph, "", "", depth)


def _describe(node: Node, folded: bool) -> str:
    what = {
        "piece": f"from the piece of {node.about}",
        "cross": f"of the cross parity of {node.about}",
        "sum": f"of what is folded at {node.about}",
        "equations": "of equations",
    }.get(node.role, node.role)
    uses = [f"members {_spans(node.members)}"] if node.members else []
    if folded and node.children:
        uses.append(f"replies from {', '.join(child.peer for child in node.children)}")
    using = f" ({'; '.join(uses)})" if uses else ""
    link = f", {node.link_ms} ms away" if node.link_ms else ""
    return f"{node.peer}{link}: {counted(node.blocks, 'block')} {what}{using}"


def _spans(numbers: Sequence[int]) -> str:
    starts = [n for n in numbers if n - 1 not in numbers]
    ends = [n for n in numbers if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True))
