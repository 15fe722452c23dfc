import pytest

from p2pstore.errors import InvalidError
from p2pstore.lab.planning.sites import load_sites
from p2pstore.lab.topology import load_facts, load_topology
from p2pstore.lab.topology.amounts import Disks, disks, sizes_text
from p2pstore.lab.topology.write import to_toml

TB = 10**12
OFFICE, HOME = Disks(3, (4 * TB, 4 * TB, 1500 * 10**9)), Disks(1, (2 * TB,))


@pytest.mark.parametrize(
    "written",
    [
        "2x4TB+1.5TB",
        "2 \u00d7 4 tb + 1,5 tb",
        "4TB, 4TB, 1500GB",
        "4 TB 4 TB 1.5 TB",
        "2*4TB and 1.5e+3 GB",
        ["2x4TB", "1.5TB"],
        sizes_text(OFFICE.sizes, exact=True),
    ],
    ids=ascii,
)
def test_sizes_are_read_as_people_write_them(written):
    assert disks(written) == OFFICE


@pytest.mark.parametrize(
    ("written", "complaint"),
    [
        ("4+4", "has no unit"),
        ([4, 4], "has no unit"),
        ("4TB+", "not an amount"),
        ("6 disks", "Disks are a count, or sizes"),
        ("0x4TB", "from 1 to 255"),
        ("200x1TB+200x2TB", "from 1 to 255"),
        ([], "from 1 to 255"),
        ("4TB+0TB", "size is 0"),
        ({"": "4TB"}, "cannot name a disk's folder"),
    ],
    ids=str,
)
def test_unclear_sizes_are_refused(written, complaint):
    with pytest.raises(InvalidError, match=complaint):
        disks(written)


@pytest.mark.parametrize(
    "text",
    [
        "site,disks,stored\noffice,2x4TB+1.5TB,3TB\nhome,2TB,1TB",
        'site,disks,stored\noffice,"4TB,4TB,1.5TB",3TB\nhome,2TB,1TB',
        "Site;Disks (TB);Stored (TB)\noffice;2x4 + 1,5;3\nhome;2;1",
        "site,drives,drive sizes (TB),stored\noffice,3,4+4+1.5,3TB\nhome,1,2,1TB",
        "office,2x4TB+1.5TB,3TB\nhome,2TB,1TB",
    ],
)
def test_a_site_list_gives_sizes(saved, text):
    sites = load_facts(saved(text, "sites.csv"))
    assert sites.sized == {"office": OFFICE, "home": HOME}
    assert sites.stored_bytes == {"office": 3 * TB, "home": TB}
    assert (sites.disks, sites.pools) == ({"office": 3, "home": 1}, {})


def test_one_size_beside_a_count_is_that_of_each_disk(saved):
    sites = load_facts(saved("site,disks,disk size\na,2,4TB\nb,1,2TB", "sites.csv"))
    assert sites.sized == {"a": Disks(2, (4 * TB,) * 2), "b": HOME}


@pytest.mark.parametrize(
    ("row", "complaint"), [("a,3,4TB+2TB", "line 2: .* do not go with"), ("a,3,4", "has no unit")]
)
def test_a_count_and_sizes_that_disagree_are_refused(saved, row, complaint):
    with pytest.raises(InvalidError, match=complaint):
        load_facts(saved(f"site,disks,disk size\n{row}", "sites.csv"))


def test_the_command_line_gives_sizes():
    expected = {"office": OFFICE, "home": HOME}
    assert load_sites("office=2x4TB+1.5TB,home=2TB").sized == expected
    assert load_sites("office,home", "office=2x4TB+1.5TB,2TB").sized == expected
    assert load_sites("office=4TB,home=2TB", "office=3").sized == {"home": HOME}


@pytest.mark.parametrize(
    ("sites", "option", "complaint"),
    [
        ("a=4TB,2TB,b=1TB", None, r"join the disks of one site by \+"),
        ("a=1,5TB,b=1TB", None, "two ways"),
        ("a,b", "a=1,5TB", "two ways"),
    ],
)
def test_a_comma_within_one_sites_disks_is_refused(sites, option, complaint):
    with pytest.raises(InvalidError, match=complaint):
        load_sites(sites, option)


def test_disks_are_a_pool_only_where_the_file_says_so_and_are_written_back(saved):
    text = """
        [defaults]
        pool = true
        disks = 2
        [peers.a]
        [peers.b]
        pool = false
        [peers.c]
        disks = { "/mnt/é a" = "2 TB" }
        [peers.d]
        disks = "2x4TB + 1.5TB"
    """
    topology = load_topology(saved(text, "net.toml"))
    assert topology.pools == {"a": 2, "c": 1, "d": 3}
    assert topology.sized == {"c": Disks(1, HOME.sizes, ("/mnt/é a",)), "d": OFFICE}
    again = load_topology(saved(to_toml(topology), "again.toml"))
    assert (again.pools, again.sized, again.disks) == (
        topology.pools,
        topology.sized,
        topology.disks,
    )


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [("pool = true", "peer a: a pool needs `disks`"), ('disks = 2\npool = "yes"', "true or false")],
)
def test_an_unclear_pool_is_refused(saved, keys, complaint):
    with pytest.raises(InvalidError, match=complaint):
        load_topology(saved(f"[peers.a]\n{keys}", "net.toml"))
