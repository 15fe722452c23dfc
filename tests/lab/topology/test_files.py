import json
import random
import re
from pathlib import Path

import networkx
import pytest

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.topology import load_topology
from p2pstore.lab.topology.formats.text import MAX_FILE_BYTES

SAMPLES = {
    "csv": "source,target,latency\nZürich,007,12.5\n007,1,\n",
    "graphml": """<?xml version="1.0" encoding="UTF-8"?>
        <graphml xmlns="http://graphml.graphdrawing.org/xmlns"><!-- a comment -->
        <key id="k" for="node" attr.name="k" attr.type="int"><default>6</default></key>
        <key id="r" for="graph" attr.name="r" attr.type="int"/>
        <key id="l" for="edge" attr.name="latency" attr.type="double"/>
        <graph edgedefault="directed"><data key="r">5</data>
        <node id="Zürich"><data key="k">4</data></node><node id="007"/><node id="1"/>
        <edge source="Zürich" target="007"><data key="l">12,5 ms</data></edge>
        <edge source="007" target="Zürich"/><edge source="1" target="007" directed="false"/>
        </graph></graphml>""",
    "gml": """# a 5" comment
        graph [ k 6 r 5
        node [ id 0 label "Zürich" k 4 ] node [ id 1 label 007 ] node [ id 2 label "1" ]
        edge [ source 0 target 1 latency 125e-1 ] edge [ source 1 target 0 ]
        edge [ source 1 target 2 ] ]""",
    "json": """{"directed": true, "graph": {"k": 6, "r": 5},
        // a comment
        "nodes": [{"id": "Zürich", "k": 4.0}, {"id": "007", "k": null}, {"id": 1}],
        "links": [{"source": "Zürich", "target": "007", "latency_ms": 12.5},
        {"source": "007", "target": "Zürich"}, {"source": "1", "target": "007"}]}""",
    "toml": """[defaults] # a comment
        k = 6
        r = 5
        [peers."Zürich"]
        k = 4
        [peers.007]
        neighbors = [1, "Zürich"]
        [peers.1]
        [[links]]
        source = "Zürich"
        target = "007"
        latency_ms = 12.5""",
}
SAVED = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: ("\n " + text.replace("\n", " \n\n")).encode(),
    "decomposed": lambda text: text.replace("ü", "u\u0308").encode(),
}
NEIGHBORS = [("Zürich", ("007",)), ("007", ("Zürich", "1")), ("1", ("007",))]


@pytest.fixture
def load(saved):
    def load(suffix, content, **arguments):
        return load_topology(saved(content, f"net.{suffix}"), **arguments)

    return load


@pytest.mark.parametrize("saving", SAVED)
@pytest.mark.parametrize("suffix", SAMPLES)
def test_every_format_gives_the_same_network_however_it_was_saved(load, suffix, saving):
    topology = load(suffix, SAVED[saving](SAMPLES[suffix]))
    assert list(topology.cooperation.neighbors.items()) == NEIGHBORS
    assert topology.latency_ms == {frozenset(("Zürich", "007")): 12.5}


@pytest.mark.parametrize("suffix", SAMPLES)
def test_the_content_tells_the_format_when_the_suffix_does_not(load, suffix):
    assert list(load("dat", SAMPLES[suffix]).cooperation.neighbors.items()) == NEIGHBORS


@pytest.mark.parametrize("suffix", ["graphml", "gml", "json", "toml"])
def test_own_parameters_beat_arguments_which_beat_the_files_defaults(load, suffix):
    peers = load(suffix, SAMPLES[suffix]).cooperation.peers
    assert (peers["Zürich"], peers["1"]) == (Parameters(4, 5, 2), Parameters(6, 5, 2))
    peers = load(suffix, SAMPLES[suffix], k=10, delta=0).cooperation.peers
    assert (peers["Zürich"], peers["1"]) == (Parameters(4, 5, 0), Parameters(10, 5, 0))


@pytest.mark.parametrize("kind", [networkx.Graph, networkx.MultiDiGraph])
def test_what_networkx_writes_is_read_back(load, kind):
    graph = kind()
    graph.add_edge("Zürich", "007", latency=1e-05)
    graph.add_edge("007", "1")
    graph.nodes["1"]["delta"] = 1
    data = networkx.node_link_data(graph, edges="edges")
    for suffix, text in [
        ("graphml", "\n".join(networkx.generate_graphml(graph))),
        ("gml", "\n".join(networkx.generate_gml(graph))),
        ("json", json.dumps(data)),
    ]:
        topology = load(suffix, text)
        assert list(topology.cooperation.neighbors.items()) == NEIGHBORS
        assert topology.cooperation.peers["1"].delta == 1
        assert list(topology.latency_ms.values()) == [1e-05]


def test_xml_is_read_in_the_encoding_it_declares(load):
    content = SAMPLES["graphml"].replace("UTF-8", "ISO-8859-1").encode("latin-1")
    assert "Zürich" in load("graphml", content).cooperation.peers


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        ("", "", ""),
        ('label "a"', "", "some nodes have no label"),
        ('label "a"', 'label "a"', "'a' is used twice"),
        ('label "a"', 'label "Washington, DC"', "cannot name a peer"),
    ],
)
def test_gml_uses_ids_unless_the_labels_can_name_all_peers(load, first, second, note):
    text = f"graph [ node [ id 007 {first} ] node [ id 7 {second} ] edge [ source 007 target 7 ] ]"
    topology = load("gml", text)
    assert topology.cooperation.neighbors == {"007": ("7",), "7": ("007",)}
    assert note in "".join(topology.notes)


def test_toml_needs_only_links(load):
    topology = load("toml", 'links = [["a", "b"], ["b", "c", "12 ms"]]')
    assert topology.cooperation.neighbors["b"] == ("a", "c")
    assert topology.latency_ms == {frozenset("bc"): 12}


def test_every_example_in_the_docs_is_the_same_network(load):
    page = (Path(__file__).parents[3] / "docs" / "topologies.md").read_text(encoding="utf-8")
    examples = re.findall(r"```(csv|toml|json|gml|xml)\n(.*?)```", page, re.DOTALL)
    cycles = examples.pop(2)
    assert load(*cycles).cooperation.hierarchy("a") == (2, 6, 7)
    assert len(examples) == 5
    for suffix, text in examples:
        topology = load(suffix, text)
        assert topology.cooperation.neighbors["paris"] == ("berlin", "rome")
        assert topology.latency_ms == {frozenset(("berlin", "paris")): 12.5}


def graphml(body):
    return f"<graphml><graph>{body}</graph></graphml>"


REFUSED = [
    ("csv", "", "the file is empty"),
    ("json", "\ufeff \n", "the file is empty"),
    ("csv", random.Random(1).randbytes(2000), "not a text file"),
    ("csv", bytes(100), "not a text file"),
    ("csv", b"PK\x03\x04", "save it as CSV"),
    ("csv", "a,b\nb,Zürich".encode("cp1252"), "line 2: the byte 0xfc after 'b,Z' is not UTF-8"),
    ("csv", "a,b".encode("utf-16")[:-1], "cut short"),
    ("graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>', "line 1: XML ENTITY"),
    ("graphml", '<?xml version="1.0" encoding="nope"?><a/>', "encoding 'nope' is unknown"),
    ("graphml", "<graphml>\n<graph>", "not valid GraphML .*line 2"),
    ("graphml", graphml("<a>" * 5000 + "</a>" * 5000), "nested too deeply"),
    ("graphml", graphml('<node id="a"><graph/></node>'), "expected one <graph>"),
    ("graphml", graphml("<node/>"), "<node> number 1 has no id"),
    ("graphml", graphml('<node id="a"/><node id="a"/>'), "a is listed twice"),
    ("graphml", graphml('<node id="a"/><edge source="a" target="b"/>'), "'b' is not among"),
    ("graphml", graphml(""), "no peers"),
    ("gml", "graph [\nnode [ id 1 ", "not valid GML .*at line 3"),
    ("gml", "graph [ node 1 ]", "not valid GML"),
    ("gml", "graph [" + " a [" * 5000, "nested too deeply"),
    ("gml", "graph [ node [ id 1 ] edge [ source 1 target 1 ] ]", "1 is linked to itself"),
    ("gml", 'graph [ node [ id 1 label "a" ] node [ id 2 label "A" ] ]', "only in case"),
    ("json", '{\n"nodes": [,]}', "not valid JSON .*line 2"),
    ("json", "[" * 100_000, "nested too deeply"),
    ("json", "[]", "not node-link JSON"),
    ("json", '{"nodes": [], "nodes": [1]}', "'nodes' twice"),
    ("json", '{"nodes": ["a"], "links": []}', "entry 1 of \"nodes\" is 'a'"),
    ("json", '{"nodes": [{"id": true}], "links": []}', "True cannot name a peer"),
    ("json", '{"nodes": [{"id": "a", "k": 2.5}], "links": []}', "peer 'a': k is '2.5'"),
    ("json", '{"nodes": [{"id": "a"}], "links": [{"source": 0, "target": 1}]}', "not among"),
    ("json", SAMPLES["json"].replace("12.5", "NaN"), "'Zürich' - '007': the latency is 'NaN'"),
    ("toml", "[peers.a]\nk = ", "not valid TOML"),
    ("toml", "a = " + "[" * 5000, "nested too deeply"),
    ("toml", "a" + ".a" * 5000 + " = 1", "line 1: the key is nested too deeply"),
    ("toml", "[peers.a]\ndetla = 1", r"peer 'a': unknown key 'detla' \(did you mean 'delta'"),
    ("toml", "[nodes.a]", "did you mean 'peers'"),
    ("toml", "k = 4", r"put it under \[defaults\]"),
    ("toml", "[peers.a]\nlinks = []", "move it above the first"),
    ("toml", "[peers.a.example]", "put a name with a dot in quotes"),
    ("toml", "[peers.a]\n[peers.b]\nr = 1", "peer b: delta is 2 and r is 1"),
    ("toml", "[peers.a]\nk = true", "k is True"),
    ("toml", '[peers.oslo]\n[peers.b]\nneighbors = ["olso"]', "did you mean 'oslo'"),
    ("toml", 'links = [["a", "b", -1]]', "link 1: the latency is -1"),
    ("toml", 'links = ["ab"]', "link 1: 'ab' is not a link"),
]


@pytest.mark.parametrize(("suffix", "content", "message"), REFUSED, ids=[c[2] for c in REFUSED])
def test_a_bad_file_is_refused_with_its_name_and_the_cause(load, suffix, content, message):
    with pytest.raises(InvalidError, match=rf"net\.{suffix}: .*{message}"):
        load(suffix, content)


def test_a_path_that_is_no_small_file_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, message in [("", "a directory"), ("x.csv", "no such file"), ("large.csv", "16 MiB")]:
        with pytest.raises(InvalidError, match=message):
            load_topology(str(tmp_path / name))


@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_damaged_file_loads_or_gives_one_short_line(load, suffix):
    chance, text = random.Random(7), SAMPLES[suffix]
    for _ in range(150):
        start = chance.randrange(len(text))
        patch = chance.choice(["", '"', "[", "]", "{}", "[]", ",", "\n", "-", "1", " k ", "#"])
        try:
            load(suffix, text[:start] + patch + text[start + chance.randrange(12) :])
        except InvalidError as error:
            message = str(error).partition(f"net.{suffix}: ")[2]
            assert 0 < len(message) < 300
            assert "\n" not in message
