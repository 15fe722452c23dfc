"""The rules of the layout that import-linter cannot state."""

import ast
from pathlib import Path

import p2pstore

ROOT = Path(p2pstore.__file__).parent
DAEMON = (
    "runtime",
    "model",
    "wire",
    "disks",
    "mesh",
    "cluster",
    "objects",
    "home",
    "membership",
    "daemon",
)


def late_callbacks(source):
    """The lines that give an attribute a function outside a constructor's own arguments."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for target in (t for t in targets if isinstance(t, ast.Attribute)):
                declared = "Callable" in ast.unparse(getattr(node, "annotation", target))
                is_public = not target.attr.startswith("_")
                if isinstance(node.value, ast.Lambda) or (declared and is_public):
                    yield node.lineno


def test_no_package_is_a_long_flat_list():
    sizes = {
        init.parent: len([*init.parent.glob("[!_]*.py")]) for init in ROOT.rglob("__init__.py")
    }
    assert len(sizes) > 40
    assert {folder: size for folder, size in sizes.items() if size > 13} == {}


def test_no_callback_of_the_daemon_is_assigned_after_construction():
    assert [*late_callbacks("self.holds: Callable[[str], bool] = no\nx.skip = lambda: 0")] == [1, 2]
    files = [file for layer in DAEMON for file in (ROOT / layer).rglob("*.py")]
    assert len(files) > 150
    assert [(f, line) for f in files for line in late_callbacks(f.read_text("utf-8"))] == []
