import json
import shlex
import subprocess
import sys
from xml.etree import ElementTree

import pytest
import typer
from typer.testing import CliRunner

from p2pstore.cli.lab.plan import plan
from p2pstore.errors import InvalidError

app = typer.Typer()
app.command()(plan)

PAPER = "paper12", "--k", 10, "--r", 5, "--delta", 1, "--levels", 3


def run(*arguments, charset="utf-8"):
    result = CliRunner(charset=charset).invoke(
        app, [str(each) for each in arguments], catch_exceptions=False
    )
    assert result.exit_code == 0
    return result.stdout


def rows_of(output):
    return [" ".join(line.split()) for line in output.splitlines()]


def test_json_gives_the_overhead_and_each_peers_hierarchy():
    report = json.loads(run("complete:5", "--levels", 1, "--json"))
    assert report["overhead"] == 1.5
    assert list(report["peers"]) == ["p1", "p2", "p3", "p4", "p5"]
    assert report["peers"]["p1"] == {
        "hierarchy": [2, 12],
        "survives_site_loss": True,
        "k": 8,
        "r": 4,
        "delta": 2,
        "neighbors": ["p2", "p3", "p4", "p5"],
        "partners": {},
        "latency_ms": {},
    }


def test_the_papers_network_has_the_papers_hierarchy():
    peers = json.loads(run("paper12", "--k", 4, "--r", 3, "--delta", 1, "--json"))["peers"]
    assert [peers[name]["hierarchy"] for name in ("p1", "p2", "p5")] == [[2, 4], [2, 6], [2, 7]]
    assert [name for name in peers if peers[name]["survives_site_loss"]] == ["p5", "p7"]


def test_the_hierarchy_is_not_capped_at_n():
    assert json.loads(run("complete:10", "--json"))["peers"]["p1"]["hierarchy"] == [2, 22]


def test_a_files_parameters_and_latencies_reach_the_report(tmp_path):
    path = tmp_path / "net.toml"
    path.write_text('links = [["a", "b", 7]]\n[peers.a]\nk = 2\n[peers.b]\ndelta = 3')
    report = json.loads(run(path, "--json"))
    assert report["overhead"] == 1.8
    assert [peer["hierarchy"] for peer in report["peers"].values()] == [[2, 7], [1, 6]]
    assert report["peers"]["b"]["latency_ms"] == {"a": 7}


def test_a_safe_network_is_called_safe():
    output = run("complete:5")
    assert "p1 8 4 2 4 2 12 survives" in rows_of(output)
    assert "1.50 bytes per byte" in output
    assert "Every peer survives" in output


def test_exposed_peers_are_named_with_remedies_that_work():
    output = run("ring:4")
    assert "p4 8 4 2 2 2 8 loses data" in rows_of(output)
    assert (
        "p1, p2, p3, p4: add 2 neighbors with delta 2, or lower k to 4, "
        "or raise the neighbors' delta and r by 2."
    ) in output
    for remedy in (["ring:6:2"], ["ring:4", "--k", 4], ["ring:4", "--delta", 4, "--r", 6]):
        assert "Every peer survives" in run(*remedy)


def test_a_peer_that_borrows_nothing_still_gets_a_remedy():
    assert "p1: add 4 neighbors with delta 2." in run("complete:1")
    assert "add 8 neighbors with delta 1, or raise" in run("ring:3", "--delta", 0)


def test_a_large_network_fits_on_a_screen():
    output = run("grid:30x30")
    assert len(output.splitlines()) < 25
    assert "not survived by 116 of 900 peers" in output


def test_text_from_a_file_is_never_markup(tmp_path):
    path = tmp_path / "net.csv"
    path.write_text("[/bold] :smile: sites\na,b\n")
    assert "'[/bold] :smile: sites'" in run(path)


def test_names_that_the_terminal_cannot_show_are_escaped(tmp_path):
    path = tmp_path / "net.csv"
    path.write_text("Zürich,oslo\n", encoding="utf-8")
    assert "Z\\xfcrich" in run(path, charset="ascii")


def test_the_papers_three_levels_have_the_papers_figures():
    report = json.loads(run(*PAPER, "--json"))
    hierarchies = [peer["hierarchy"] for peer in report["peers"].values()]
    assert [own[0] for own in hierarchies] == [4, 2, 2, 2, 3, 2, 3, 2, 2, 2, 2, 3]
    assert [own[-1] for own in hierarchies] == [6, 10, 9, 10, 10, 10, 10, 11, 11, 11, 11, 9]
    assert report["peers"]["p2"]["partners"] == {"p8": 2, "p9": 2, "p10": 3, "p11": 3}
    assert report["cycles"][3]["matching"] == [["p4", "p12"], ["p5", "p10"], ["p6", "p11"]]
    assert report["weakest"] == ["p1"]


def test_the_tables_show_levels_partners_cycles_and_the_weakest_peer():
    assert {
        "p1 10 5 1 1 4 6 - - loses data",
        "p2 10 5 1 3 2 8 9 10 loses data",
        "p2 p8, p9 p10, p11",
        "4 p4:3, p5:2, p6:3 p12:2, p10:2, p11:2 1 p4/p12, p5/p10, p6/p11",
        "Weakest: p1, with a d0 of 4. Losing 7 members can lose data.",
    } <= {*rows_of(run(*PAPER))}


def test_the_floor_and_gamma_shape_the_levels():
    ring = "ring:8", "--k", 3, "--r", 4, "--delta", 1, "--levels", 2
    assert json.loads(run(*ring, "--gamma", 2, "--json"))["peers"]["p1"]["hierarchy"] == [1, 6, 8]
    assert "No peer has level 2" in run(*ring, "--gamma", 2, "--floor", 2)


def test_the_option_adds_to_the_amounts_in_a_file(tmp_path):
    path = tmp_path / "net.toml"
    path.write_text('links = [["a", "b"]]\n[peers.a]\nstored = "8TB"\n[peers.b]\ndisks = 9')
    output = run(path)
    assert {"a 8 TB 12 TB 1 TB 6 TB", "b 0 B 4 TB 1 TB 6 TB"} <= {*rows_of(output)}
    assert "take 16 TB: 2.00 bytes per byte. In spread buckets they would take about 12" in output
    assert "b has 9 disks, and k + r = 12" in output
    stored = json.loads(run(path, "--stored", "b=8000GB", "--json"))["stored"]
    assert stored["bytes"] == {"a": 8 * 10**12, "b": 8 * 10**12}
    assert stored["home"]["overhead"] == 1.5
    assert json.loads(run(path, "--stored", "0", "--json"))["stored"]["home"]["overhead"] is None


def test_five_sites_of_twelve_disks_get_the_default_code():
    output = run("--suggest", "5x12", "--goal", "any one site, and two disks anywhere")
    assert {"p5 8 4 2 4 2 12 survives", "p5 p1, p2, p3, p4"} <= {*rows_of(output)}
    assert "No single-level code meets it at a lower overhead." in output


def test_a_list_of_sites_gives_disks_and_amounts_but_no_links(tmp_path):
    (path := tmp_path / "sites.csv").write_text("site,disks,stored\np1,12,4TB\np2,8,1TB\np3,12,\n")
    report = json.loads(run("--suggest", path, "--json"))
    assert [peer["k"] + peer["r"] for peer in report["peers"].values()] == [12, 8, 12]
    assert report["stored"]["bytes"] == {"p1": 4 * 10**12, "p2": 10**12, "p3": 0}
    assert report["notes"] == [
        "No amount is given for 1 of the peers, such as p3: they count as 0."
    ]
    by_options = run("--suggest", "p1,p2,p3", "--disks", path, "--stored", path, "--json")
    assert json.loads(by_options) == report
    with pytest.raises(InvalidError, match="lists sites, not links"):
        run(path)
    with pytest.raises(InvalidError, match="--disks: 'p3' is not a peer"):
        run("--suggest", "2x12", "--disks", path)


@pytest.mark.parametrize(
    ("arguments", "sentence"),
    [
        ("--suggest ring:4", "No disks are given for 4 of the sites, so k + r is taken: 12 at p1."),
        ("--suggest 32x12", "The sites form 2 groups with no link between them."),
        ("ring:4 --gamma 2", "--gamma has no effect: it needs --levels 2 or more."),
    ],
)
def test_what_could_surprise_is_said(arguments, sentence):
    assert sentence in run(*arguments.split())


def test_a_written_suggestion_plans_the_same(tmp_path):
    path = tmp_path / "net.toml"
    sites = "oslo=12, São Paulo=8,a.example=12"
    first = json.loads(run("--suggest", sites, "--stored", "oslo=1.5TiB", "-o", path, "--json"))
    assert first.pop("suggestion")["is_lowest"]
    assert json.loads(run(path, "--json")) == first
    with pytest.raises(InvalidError, match="would overwrite the topology"):
        run("--suggest", path, "-o", path)


def test_a_suggestion_that_may_not_be_the_best_says_so():
    assert "is the lowest that was found" in run("--suggest", "7x12", "--goal", "two sites")


def test_a_lopsided_suggestion_can_be_evened_out():
    assert "--min-k evens that out" in run("--suggest", "paper12")
    peers = json.loads(run("--suggest", "paper12", "--min-k", 5, "--json"))["peers"].values()
    assert all(peer["k"] >= 5 and peer["survives_site_loss"] for peer in peers)


def test_a_drawing_has_every_level_and_takes_text_literally(tmp_path):
    path, picture = tmp_path / "$\\oops{$ <b>&.toml", tmp_path / "net.SVG"
    run(*PAPER, "-o", path)
    path.write_text(path.read_text().replace('"p1"', '"_東京"'), encoding="utf-8")
    run(path, "--draw", picture)
    texts = {node.text for node in ElementTree.parse(picture).iterfind(".//{*}text")}
    assert {path.name, "_東京", "2 8 9 10", "Level 1: 17 links", "Level 3: 3 cycles"} <= texts


@pytest.mark.parametrize("topology", ["complete:1", "grid:20x16"])
def test_networks_of_any_size_are_drawn(tmp_path, topology):
    run(topology, "--draw", tmp_path / "net.png")
    assert (tmp_path / "net.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_error_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InvalidError, match=r'pip install "\.\[plot\]"` in a clone'):
        run("ring:4", "--draw", tmp_path / "net.svg")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ring:4 --levels 0", "from 1 to 8"),
        ("5x12", "add --suggest"),
        ("ring:4 --stored p5=1TB", "--stored: 'p5' is not a peer"),
        ("ring:4 --stored p1=4", "has no unit"),
        ("ring:4 --stored p1=1TB,p1=2TB", "given twice"),
        ("ring:4 --stored ,", "it is empty"),
        ("ring:4 --draw missing/net.svg", "no folder missing"),
        ("ring:4 --stored missing.csv", "there is no file 'missing.csv'"),
        ("--suggest a=12,b", "b has no disks: write NAME=DISKS"),
        ("--suggest a:12,b:8", "write NAME=DISKS"),
        ("--suggest a=12,A=8", "differ only in case"),
        ("--suggest 0x12", "no sites"),
        ("--suggest 99999x12", "above the limit"),
        ("--suggest ring:4 --disks 0", "from 1 to 255"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InvalidError, match=message):
        run(*arguments.split())


@pytest.mark.parametrize(
    "arguments", ["--goal x", "--suggest --k 4", "--draw net.pdf", "--output net.csv"]
)
def test_options_that_would_be_ignored_are_wrong_usage(arguments):
    assert CliRunner().invoke(app, ["ring:4", *arguments.split()]).exit_code == 2


def test_importing_the_command_leaves_heavy_modules_unloaded():
    heavy = {"matplotlib", "networkx", "rich.table", "p2pstore.lab.planning"}
    code = f"import sys, p2pstore.cli.lab.plan; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


POOLS = "--suggest", "main office=4x2TB,b=4TB+1TB,c=6TB", "--stored", "main office=2TB,1TB"


def test_a_plan_for_pools_prints_commands_that_a_shell_reads_as_the_json_has_them():
    addresses = "main office=hq.lan:7400,b=[::1]:7401,{site}.lan:7400"
    options = *POOLS, "--folders", "/srv/{site}/{n}", "--addresses", addresses
    pools = json.loads(run(*options, "--json"))["pools"]
    printed = [
        shlex.split(line) for line in run(*options).splitlines() if line[:11] == "  p2pstore "
    ]
    assert [line[1:] for line in printed[:3]] == [each["arguments"] for each in pools["commands"]]
    first, second, third = (" ".join(each["arguments"]) for each in pools["commands"])
    assert first.startswith("init --name main office --listen 0.0.0.0:7400 --advertise hq.lan")
    assert second.startswith("join TOKEN --name b --listen [::]:7401 --advertise [::1]:7401 --k")
    assert second.endswith("--disk /srv/b/1 --disk /srv/b/2")
    assert "--advertise c.lan:7400" in third
    assert pools["replication_bytes"] == {"2": 8 * 10**12, "3": 12 * 10**12}
    assert pools["fits"]


def test_a_plan_for_pools_says_what_it_costs_holds_and_survives():
    text = run("--suggest", "3x1", "--disks", "4TB", "--stored", "1TB")
    assert "p1 4 TB 1 TB 1.51 TB 4 TB 2.66 TB 0 disks all" in rows_of(text)
    assert "these 3 TB take 4.52 TB: 1.50 bytes per byte" in text
    assert "Replication would take 6 TB for two copies" in text
    assert "Usable capacity: 7.97 TB" in text
    assert "cheap to survive a disk alone at main office" in run(*POOLS, "--placement", "home")


def test_sites_with_too_few_disks_to_be_members_are_planned_as_pools():
    report = json.loads(run("--suggest", "3x1", "--json"))
    assert (report["overhead"], report["pools"]["capacity_bytes"]) == (1.5, None)
    assert "pools" not in json.loads(run("--suggest", "3x12", "--json"))


def test_a_written_plan_for_pools_plans_the_same_and_says_when_it_is_outgrown(tmp_path):
    path = tmp_path / "net.toml"
    first = json.loads(run(*POOLS, "--placement", "home", "-o", path, "--json"))
    del first["suggestion"]
    assert json.loads(run(path, "--json")) == first
    assert "The data does not fit" in run(path, "--stored", "9TB")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("a=4TB,b=2",), "the disks of b have no sizes"),
        (("a=2x4TB,b=4TB", "--folders", "/mnt"), "put {n} in it"),
        (("a=4TB,b=4TB", "--addresses", "a=0.0.0.0:7400"), "--addresses: .* cannot be dialed"),
        (("a a=4TB,b=4TB", "--addresses", "{site}:7400"), "cannot be a host"),
        (("a=4TB,b=4TB", "--addresses", "c=c.lan:7400"), "'c' is not a peer"),
    ],
)
def test_unclear_pools_are_refused(arguments, complaint):
    with pytest.raises(InvalidError, match=complaint):
        run("--suggest", *arguments)
