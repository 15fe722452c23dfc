import pytest

from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_topology


@pytest.fixture
def load(saved):
    return lambda text, name="net.txt": load_topology(saved(text, name))


def links_of(topology):
    return {
        f"{a}-{b}": topology.latency_ms.get(frozenset((a, b)))
        for a, others in topology.cooperation.neighbors.items()
        for b in others
        if a < b
    }


@pytest.mark.parametrize("name", ["net.txt", "net.csv", "net.tsv"])
@pytest.mark.parametrize(
    "text",
    [
        "oslo,rome,12.5\nrome,007,3",
        "oslo rome 12.5\n  rome   007  3  \n",
        "oslo\trome\t12.5\nrome\t007\t3\n",
        "oslo|rome|12.5\nrome|007|3\n",
        "oslo;rome;12,5\nrome;007;3\n",
        "oslo\trome\t12,5\nrome\t007\t3,0\n",
        "oslo rome 12,5\nrome 007 3,0 ms\n",
        '"oslo","rome","12,5"\n"rome", "007" ,"3"\n',
        " oslo , rome , 12.5 \n\u00a0rome,007\u00a0,3\n",
        "oslo rome 12.5 ms\nrome 007 3ms\n",
        "oslo,rome,0.0125 s\nrome,007,3000 µs\n",
        "sep=;\noslo;rome;12,5\nrome;007;3\n",
        "sep=\t\noslo\trome\t12.5\nrome\t007\t3\n",
        ",,,\n\noslo,rome,12.5,,\n,,,,\n \nrome,007,3,,\n",
        ";oslo;rome;12,5\n;rome;007;3\n",
        '# it\'s 5" wide\n% b\noslo,rome,12.5 # slow, old\n// c\n"# d, e",,\nrome,007,3\n',
        "oslo rome {'latency': 12.5}\nrome 007 {'latency': 3, 'color': '#fff'}\n",
        "oslo,rome,12.5\nrome,oslo,14\nrome,007\n007,rome,3\n",
        "source,target,latency\noslo,rome,12.5\nsource,target,latency\nrome,007,3\n",
        "From;To\noslo;rome;12,5\nrome;007;3\n",
        "a,b,latency_ms\noslo,rome,12.5\nrome,007,3\n",
        "Standort;Gegenstelle;Latenz (ms)\noslo;rome;12,5\nrome;007;3\n",
        "Latency (s);Target;Source\n0,0125;rome;oslo\n0,003;007;rome\n",
        "latency (ms) from to\n12.5 ms oslo rome\n3 rome 007\n",
        "latency source target\n12,5 oslo rome\n3,0 rome 007\n",
        "# latency source target\n12.5 oslo rome\n3 rome 007\n",
        "# links from to\noslo rome 12.5\nrome 007 3\n",
        "#,source,target,rtt\n1,oslo,rome,12.5\n2,rome,007,3\n",
        ',source,note,target,latency\n0,oslo,"two\nlines",rome,12.5\n1,rome,,007,3\n',
        "Our backbone,,\n\noslo,rome,12.5\nrome,007,3\n",
        "Backbone, March 2025\nsource,target,latency\noslo,rome,12.5\nrome,007,3\n",
        "My network\noslo rome 12.5\nrome 007 3\n",
        "Campus links 2024\noslo rome 12.5\nrome 007 3\n",
        "Links from site to site\nsrc dst ms\noslo rome 12.5\nrome 007 3\n",
        "Measured link latency\nsource target latency\noslo rome 12.5\nrome 007 3\n",
    ],
)
def test_an_edge_list_reads_the_same_however_it_was_saved(load, text, name):
    topology = load(text, name)
    assert list(topology.cooperation.peers) == ["oslo", "rome", "007"]
    assert links_of(topology) == {"oslo-rome": 12.5, "007-rome": 3}


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("a,b", "a-b"),
        ("a,b\nc,d", "a-b c-d"),
        ("1,2\n2,3", "1-2 2-3"),
        ("1,2\n3,4", "1-2 3-4"),
        ("1 s\ns 2", "1-s 2-s"),
        ("0 1 {}\n1 2 {}", "0-1 1-2"),
        ("a\tb\nb c\nc\td", "a-b b-c c-d"),
        ("u,v\nv,w", "u-v v-w"),
        ("node1,node2", "node1-node2"),
        ("node1,node2\nnode2,node3", "node1-node2 node2-node3"),
        ("site-a,site-b\nsite-c,site-d", "site-a-site-b site-c-site-d"),
        ("source,relay\nrelay,target", "relay-source relay-target"),
        ("source,target,5\ntarget,x,6", "source-target target-x"),
        ("oslo,rome,1\nbern,riga,2", "oslo-rome bern-riga"),
        ("source,target\noslo,rome\nbern,riga", "oslo-rome bern-riga"),
        ("Node 1,Node 2\noslo,rome", "oslo-rome"),
        ("peer,neighbor\n1,2", "1-2"),
        ("u v weight\n1 2 7", "1-2"),
    ],
)
def test_a_first_link_is_kept_and_a_header_is_not(load, text, links):
    assert set(links_of(load(text))) == set(links.split())


@pytest.mark.parametrize(
    "text",
    [
        "New York,Site 1\nSite 1,Los Angeles",
        "New York\tSite 1\nSite 1\tLos Angeles",
        '"New York" "Site 1"\n"Site 1" "Los Angeles"',
    ],
)
def test_names_may_hold_spaces(load, text):
    assert list(load(text).cooperation.peers) == ["New York", "Site 1", "Los Angeles"]


@pytest.mark.parametrize(
    ("text", "latency"),
    [
        ("a;b;1,250\nb;c;0,5", 1.25),
        ("a,b,1.250", 1.25),
        ('a,b,"1,250.5"', 1250.5),
        ("a;b;1.250,5", 1250.5),
        ("a;b;1 250,5", 1250.5),
        ("a,b,1.25E+01", 12.5),
        ("a,b,0", 0),
        ("source,target,weight\na,b,7", None),
    ],
)
def test_latencies_have_the_value_that_was_meant(load, text, latency):
    assert links_of(load(text))["a-b"] == latency


def test_whatever_is_left_out_is_noted(load):
    assert load("Backbone\nhost1,host2,kind\noslo,rome,fiber").notes == (
        "Line 1, 'Backbone', was skipped as a title.",
        "Line 2, 'host1 host2 kind', was read as the header.",
        "The column 'kind' was not used.",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("här,där\noslo,rome\nrome,bern", "line 1: 'här där' could be a link or a header"),
        ("u,v\na,b\nb,c", "line 1: 'u v' could be a link or a header"),
        ("0,1\noslo,rome", "line 1: '0 1' could be a link or a header"),
        ("source,target\ntarget,relay", "line 1: .* could be a link or a header"),
        ("oslo,rome,fast\nbern,riga,3", "line 1: .* could be a link or a header"),
        ("Campus backbone\noslo rome\nrome bern", "line 1: .* could be a link or a header"),
        ("oslo network\noslo rome\nrome bern", "line 1: .* could be a link or a title"),
        ("4 3\n1 2\n2 3\n3 4", "line 1: .* the numbers of peers and links"),
        ("a,b\nsource,target\nb,c", "line 1: .* the header is on line 2"),
        ("a b\t12\nb c\t13", "line 1: .* mixes tabs and spaces"),
        ("oslo rome\nrome,bern\nbern,riga", "line 1: 'oslo rome' does not name two peers"),
        ("oslo; rome\nrome,bern\nbern,riga", "line 1: .* does not name two peers"),
        ("a,\na,b", "line 1: 'a' does not name two peers"),
        ("a,b\nb,c\nTotal,2", "line 3: .* looks like a total"),
        ("a;b;1,250", "line 1: .* write 1250 or 1.2500"),
        ("a;b;0,5\nb;c;1.250", "line 2: .* two ways"),
        ("a,b,12,5\nb,c,3", "line 1: .* has 4 fields"),
        ('source,target,note\na,b,"x\nb,c,y', "line 2: the quotes .* do not pair up"),
        ("source,target,delay,rtt\na,b,1,2", "line 1: both 'delay' and 'rtt'"),
        ("a,b\n\nb,b", "line 3: b is linked to itself"),
        ("a,b,-1", "line 1: the latency is '-1'"),
        ("a,b,NaN", "line 1: the latency is 'NaN'"),
        ("a,b,1e999", "line 1: the latency is '1e999'"),
        ("a,b,fast\nb,c,1", "line 1: the latency is 'fast'"),
        ("a\tb\t1\nb\tc\t#DIV/0!", "line 2: the latency is '#DIV/0!'"),
        ("a,b\n#N/A,b", "line 2: '#N/A' cannot name a peer"),
        ("a,b\nb,Site #1", "line 2: 'Site #1' cannot name a peer"),
        ("a,b\nb,../c", "line 2: '../c' cannot name a peer"),
        ("a,b\nB,c", "line 2: the names 'b' and 'B' differ only in case"),
        ("a,\u00e9\na,e\u0301", "line 2: .* Unicode normalisation"),
        ("a b {'latency': f()}", "line 1: cannot read the attributes"),
        ("source,target\n", "the file has no links"),
        ("# nothing\n,,\n", "the file has no links"),
        pytest.param("a," * 3000, "line 1: above the limit", id="long line"),
        pytest.param("".join(f"{i},{i + 1}\n" for i in range(10_000)), "10,001 peers", id="large"),
    ],
)
def test_an_ambiguous_or_wrong_list_is_refused_at_its_line(load, text, message):
    with pytest.raises(InvalidError, match=r"net\.txt: .*" + message):
        load(text)
