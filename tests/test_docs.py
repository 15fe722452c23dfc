"""The manual points at things that exist, and its worked example is what peers really do."""

import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from p2pstore.disks.shard import Shard
from p2pstore.runtime.host.system import SystemDisk
from tests.support import content

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text("utf-8")
    for pattern in ("*.md", "docs/*.md", "protocol/*.md")
    for page in ROOT.glob(pattern)
}


def anchors(text):
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [
        (page, (page.parent / (file or page.name)).resolve(), anchor)
        for page, text in PAGES.items()
        for file, anchor in re.findall(r"\]\(([^:#)]*)(?:#([^)]*))?\)", text)
    ]
    assert len(links) > 200
    broken = [
        (page.name, target.name, anchor)
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target.read_text("utf-8")))
    ]
    assert broken == []


def test_every_module_that_a_page_names_exists():
    named = {path for text in PAGES.values() for path in re.findall(r"`(\w+/[\w/]+\.py)`", text)}
    assert len(named) > 60
    folders = ROOT, ROOT / "p2pstore", ROOT / "tests"
    assert [path for path in named if not any((f / path).exists() for f in folders)] == []


def table_row(grid, name, pieces):
    """The peer's shards of row 0, as docs/architecture.md writes them."""
    cells = []
    for member in range(4):
        path = grid.member(name, member) / "rows/0/0"
        if not path.exists():
            cells.append("No file")
            continue
        with closing(SystemDisk().open(path)) as file:
            header = Shard.parse(file).header
        terms = [pieces[own.cluster]] if (own := header.manifest.piece) else []
        terms += sorted(f"fold of {pieces[fold.piece.cluster]}" for fold in header.manifest.folds)
        cells.append(f"{header.size // 1000} kB: {'half of ' * (member < 2)}{' + '.join(terms)}")
    assert (cells[0], cells[2]) == (cells[1], cells[3])
    return f"| {name} | {cells[0]} | {cells[2]} |"


async def test_the_row_in_the_architecture_is_what_peers_write(grid):
    shown = re.findall(r"(?m)^\| p\d \|.*", PAGES[ROOT / "docs/architecture.md"])
    await grid.up("complete:3", k=2, r=2, delta=1, block_bytes=2**20)
    pieces = {grid.id("p1"): "a", grid.id("p2"): "b"}

    def table():
        return [table_row(grid, name, pieces) for name in ("p1", "p2", "p3")]

    await grid["p1"].put("docs/a", content("a", 100_000))
    assert table() == shown[:3]
    await grid["p2"].put("docs/b", content("b", 60_000))
    assert table() == shown[3:]

    await grid.destroy("p1")
    assert await grid["p2"].get("p1:docs/a") == content("a", 100_000)
    await grid.restore("p1")
    await grid.sync()
    assert table() == shown[3:]


def test_the_plan_in_the_readme_is_what_the_command_prints():
    command, *shown = re.search(r"(?s)\$ p2pstore (.*?)\n```", PAGES[ROOT / "README.md"])[1].split(
        "\n"
    )
    printed = subprocess.check_output(
        [sys.executable, "-m", "p2pstore", *command.split()], text=True
    )
    assert len(shown) > 5
    assert {*shown} - {*printed.split("\n")} == {" ..."}
