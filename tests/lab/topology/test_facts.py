import pytest

from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_facts, load_topology
from p2pstore.lab.topology.amounts import amount, amount_text
from p2pstore.lab.topology.facts import by_peer

FILES = {
    "toml": '[defaults]\ndisks = 6\n[peers.a]\nstored = "4 TB"\ndisks = 9\n[peers.b]',
    "json": '{"graph": {"disks": 6}, "links": [],'
    '"nodes": [{"id": "a", "Stored": "4TB", "disks": 9.0}, {"id": "b", "stored": null}]}',
    "gml": 'graph [ disks 6 node [ id "a" stored "4 TB" disks 9 ] node [ id "b" ] ]',
    "graphml": """<graphml><key id="s" for="node" attr.name="stored"/>
        <key id="d" for="node" attr.name="disks"><default>6</default></key><graph>
        <node id="a"><data key="s">4 TB</data><data key="d">9</data></node><node id="b"/>
        </graph></graphml>""",
}


@pytest.mark.parametrize("suffix", FILES)
def test_files_say_what_sites_store_and_how_many_disks_they_have(saved, suffix):
    topology = load_topology(saved(FILES[suffix], f"net.{suffix}"))
    assert topology.stored_bytes == {"a": 4 * 10**12}
    assert topology.disks == {"a": 9, "b": 6}


@pytest.mark.parametrize(
    ("text", "size"),
    [("500gb", 5 * 10**11), ("1,5 kB", 1500), ("2TiB", 2**41), ("2T", 2**41), ("7 B", 7), (0, 0)],
)
def test_amounts_are_read_and_written_back_exactly(text, size):
    assert amount(text) == amount(amount_text(size, exact=True)) == size


@pytest.mark.parametrize("text", ["-1TB", "4", 4, "1,500 GB", "nan", "4 TBs", "9999 EB", [], True])
def test_an_unclear_amount_is_refused(text):
    with pytest.raises(InvalidError, match="amount"):
        amount(text)


def test_amounts_are_shown_to_three_figures():
    assert [amount_text(n) for n in (0, 999, 999_600, 12_345)] == [
        "0 B",
        "999 B",
        "1 MB",
        "12.3 KB",
    ]


def test_a_value_without_a_name_is_for_the_other_peers():
    assert by_peer("2B, b = 5B", ["a", "b", "c"], amount) == {"a": 2, "b": 5, "c": 2}


def test_a_decimal_comma_does_not_end_an_amount():
    assert by_peer("a=1,5kB,2=0,7=2B,3B", ["a", "2", "7", "c"], amount) == {
        "a": 1500,
        "2": 0,
        "7": 2,
        "c": 3,
    }


@pytest.mark.parametrize(
    "text",
    [
        "site,disks,stored\noslo,12,4.5TB\nlyon,8,500 GB",
        "Our sites\n\nStored (TB);City;Site name;No. of disks\n4,5;Oslo;oslo;12\n0,5;Lyon;lyon;8",
        "# site disks stored_gb\noslo 12 4500\nlyon 8 500",
        "oslo,12,4.5TB\nlyon,8,500GB",
        "site,disks,stored\uff08TB\uff09\noslo,12,4.5E+00\nlyon,8,\uff10\uff0e\uff15",
    ],
)
def test_a_list_of_sites_is_never_read_as_links(saved, text):
    sites = load_facts(saved(text, "sites.csv"))
    assert sites.disks == {"oslo": 12, "lyon": 8}
    assert sites.stored_bytes == {"oslo": 45 * 10**11, "lyon": 5 * 10**11}
    assert not sites.cooperation.links
    with pytest.raises(InvalidError, match="lists sites, not links"):
        load_topology(saved(text, "sites.csv"))


@pytest.mark.parametrize("text", ["a,12\nb,12", "Our sites\na 12\nb 12", "a = 12\nb=12"])
def test_names_and_numbers_are_sites_and_disks(saved, text):
    assert load_facts(saved(text, "sites.csv")).disks == {"a": 12, "b": 12}


@pytest.mark.parametrize(
    "text",
    ["source,target\na,1\nb,1", "hub,1\nhub,2", "a,data\ndata,b", "from,to,disks\na,b,4\nb,c,4"],
)
def test_edge_lists_that_resemble_sites_stay_links(saved, text):
    assert len(load_facts(saved(text, "sites.csv")).cooperation.links) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,12\nb,eight\nc,12", "line 2: disks: the number of disks is 'eight'"),
        ("site,disks\na,12\na,8", "line 3: the peer a is listed twice"),
        ("site,disks\na,12\nb,8\nTotal,20", "line 4: 'Total 20' looks like a total"),
        ("site,stored\na,1,5TB\nb,2TB", "line 2: .* has 3 fields"),
        ("site;stored\na;1,5TB\nb;1.250GB", "line 3: .* can be read two ways"),
        ("site,disks,drives\na,1,2", "two columns"),
        ("site,disks,stored", "no sites follow"),
        ("disks,stored\n12,1TB", "no column names the sites"),
    ],
)
def test_an_unclear_list_of_sites_is_refused_at_its_line(saved, text, message):
    with pytest.raises(InvalidError, match=message):
        load_facts(saved(text, "sites.csv"))


def test_toml_that_is_copied_from_a_page_is_read_or_shown(saved):
    assert load_facts(saved("[peers.a]\ndisks =\u00a09", "net.toml")).disks == {"a": 9}
    with pytest.raises(InvalidError, match="in '```toml'"):
        load_facts(saved("```toml\n[peers.a]\n```", "net.toml"))
