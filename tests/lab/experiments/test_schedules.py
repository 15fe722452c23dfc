from collections import Counter
from random import Random

import pytest

from p2pstore.code.parameters import Parameters
from p2pstore.errors import InvalidError
from p2pstore.lab.experiments.churn.schedule import Event, cast, poisson
from p2pstore.lab.experiments.churn.trace import read_trace

PEERS = dict.fromkeys(["p1", "p2", "Zürich"], Parameters())
PLAIN = "time,event,peer,downtime\n1.5,crash,Zürich,2\n90,join,oslo\n"


def read(tmp_path, content, **options):
    path = tmp_path / "trace.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    events, _ = read_trace(path, 5, **options)
    return [(e.seconds, e.kind, e.peer, e.downtime) for e in cast(events, PEERS, Random(0))]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        "1.5,crash,Zu\u0308rich,2\n90,join,oslo",
        "Outages in March\n\nTime (s);Event;Node;Downtime\n90;JOIN;oslo;\n1,5;Crash;Zürich;2\n",
        "peer,kind,time_ms,downtime (ms),note\nZürich,crash,1500,2000,fan\noslo,join,90000\n",
        "time,event,peer,downtime\n0:00:01.5,crash,Zürich,2000 ms\n1.5 min,join,oslo\n",
    ],
)
def test_a_trace_means_the_same_however_it_is_written(tmp_path, content):
    assert read(tmp_path, content) == [(1.5, "crash", "Zürich", 2), (90, "join", "oslo", 0)]


@pytest.mark.parametrize(
    "times", [("2026-03-01T12:00Z", "2026-03-01 14:00+01:00"), (1772366400, 1772370000)]
)
def test_dates_count_from_the_first_and_can_be_sped_up(tmp_path, times):
    content = "{},crash,p1,600\n{},crash,p2\n".format(*times)
    assert read(tmp_path, content, speedup=60) == [(0, "crash", "p1", 10), (60, "crash", "p2", 5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty: write a CSV file"),
        (b"\x00\x01\x02" * 9, "not a text file: write a CSV file"),
        (PLAIN.encode("cp1252"), "line 2: the byte 0xfc"),
        ("time,event\n", "no events"),
        ("1,crsh,p1\n2,crash,p1", "line 1: 'crsh' is not an event .did you mean 'crash'"),
        ("time,event\n-1,crash", "line 2: the time is '-1'"),
        ("time,event\nnan,crash", "line 2: the time is 'nan'"),
        ("time,event\n5 us,crash", "line 2: the time is '5 us'"),
        ('time,event\n"1,250",crash', "line 2: the time is '1,250'"),
        ("time (weeks),event\n1,crash", "line 1: the unit"),
        ("time,timestamp,event\n1,2,crash", "line 1: both"),
        ("time,event\n1,crash,p1", "line 2: .* more fields"),
        ("1,join,=1+1", "line 1: .* cannot name a peer"),
        ("1,join,P1", "line 1: there has been a peer"),
        ("1,leave,p1,4", "line 1: a leave has no downtime"),
        ("1,leave,p1\n2,crash,p1", "line 2: 'p1' is not in the network"),
        ("1,leave,p1\n2,evict,p2", "line 2: at least 2 peers"),
        ("1,split,p1\n2,split,p1", "line 2: p1: .* cannot be split"),
        ("90000,crash,p1", "line 1: .* count times from 0"),
        ("46082.5,crash,p1", "line 1: .* a spreadsheet's date"),
        pytest.param("1,crash\n" * 10_001, "above the limit", id="long"),
    ],
)
def test_a_bad_trace_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InvalidError, match=message):
        read(tmp_path, content)


def test_events_come_at_their_rates():
    kinds = Counter(event.kind for event in poisson({"join": 1, "crash": 4}, 60_000, 5, Random(0)))
    assert kinds == pytest.approx({"join": 1000, "crash": 4000}, rel=0.1)


def test_chance_picks_no_peer_that_is_down_or_needed_later():
    events = [Event(0, "crash", "p1", 9), Event(1, "leave"), Event(2, "leave")]
    events += [Event(3, "join"), Event(4, "crash", "p2"), Event(5, "join", "n1")]
    for seed in range(5):
        peers = [event.peer for event in cast(events, PEERS, Random(seed))]
        assert peers == ["p1", "Zürich", "", "n2", "p2", "n1"]
