"""What the commands print about a loss, and how they exit, on real daemons."""

import json

from tests.scenarios.losses.support import NEW, OLD, SAFE, SMALL
from tests.support import s3 as s3_support

LOST = ["p1:bucket/fresh", "p1:bucket/replaced"]
NOTHING = {
    "objects": [],
    "older": [],
    "object_count": 0,
    "tables": [],
    "table_count": 0,
    "doubts": [],
    "elsewhere": [],
    "segments": 0,
}
LOSSES = NOTHING | {"objects": LOST, "older": LOST[1:], "object_count": 2, "segments": 2}


def lose_writes(network, *options, more=lambda client: None):
    """p1 is destroyed with writes that reached only p2."""
    network.local("up", *SMALL, *options)
    for key, data in (("safe", SAFE), ("replaced", OLD)):
        network["p1"].put(f"bucket/{key}", data)
    network["p1"].sync(60)
    network.local("kill", "p3")
    for address in LOST:
        assert network["p1"].put(address, NEW).unprotected
    more(network["p1"])
    network.destroy("p1")
    network.local("start", "p3")


def restore_by_token(network, *options):
    token = network.run("p2", "invite").stdout.decode().strip()
    return network.run("p1", "restore", token, "p1", *options)


def test_every_command_names_a_loss_until_it_is_given_up(network, tmp_path):
    lose_writes(network)
    done = restore_by_token(network, "--json")
    forecast = json.loads(done.stdout)
    assert forecast["losses"] == LOSSES
    assert done.stderr.decode().splitlines() == [f"warning: {w}" for w in forecast["warnings"]]
    assert "writes that p1 made after" in forecast["warnings"][-1]
    assert all(address.encode() in done.stderr for address in LOST)

    done = network.local("restore", "p1", "--json")
    assert json.loads(done.stdout)["losses"] == LOSSES
    assert b"warning: segments of p1 that cannot be decoded" in done.stderr
    assert all(address.encode() in done.stderr for address in LOST)

    def p1(*arguments, status=0):
        return network.run("p1", *arguments, status=status)

    assert b"warning: segments of p1 that cannot be decoded" in p1("sync").stderr
    assert [o["key"] for o in network.json("p1", "ls", "bucket")] == ["fresh", "replaced", "safe"]
    assert b"p1:bucket/replaced" in p1("get", "bucket/replaced", tmp_path / "x", status=1).stderr
    assert not (tmp_path / "x").exists()
    stale = p1("get", "--allow-stale", "bucket/replaced", "-")
    assert (stale.stdout, b"may be out of date" in stale.stderr) == (OLD, True)
    p1("compact")
    assert b"give-up" in p1("status", "--check", status=1).stdout
    assert json.loads(p1("scrub", "--json", status=1).stdout)["unreadable"] == 2
    assert b"Nothing was changed" in p1("give-up").stdout
    assert network.json("p1", "give-up") == LOSSES

    network.local("kill", "p3")
    assert b"It may yet turn up" in p1("give-up").stdout
    assert b"p3" in p1("give-up", "--yes", status=1).stderr
    network.local("start", "p3")
    assert network.json("p1", "give-up", "--yes") == LOSSES
    for name in network.names:
        assert network.run(name, "sync").stderr == b""
    for name in network.names:
        network.run(name, "status", "--check")
        network.run(name, "scrub")
    assert network.json("p1", "give-up") == NOTHING
    assert p1("get", "bucket/replaced", "-").stdout == OLD
    assert b"there is no object" in p1("get", "bucket/fresh", "-", status=1).stderr

    network.destroy("p1")
    assert json.loads(restore_by_token(network, "--json").stdout)["losses"] == NOTHING
    done = network.local("restore", "p1", "--json")
    assert (json.loads(done.stdout)["losses"], done.stderr) == (NOTHING, b"")


def test_scrub_fails_while_data_cannot_be_decoded(network):
    network.local("up", *SMALL)
    network["p1"].put("bucket/key", SAFE)
    network.local("kill", "p2")
    with network.without_disks({"p1": 3}):
        network.local("kill", "p3")
        assert b"cannot be decoded" in network.run("p1", "scrub", status=1).stderr
    network.run("p1", "scrub")


def test_s3_lists_beside_a_lost_segment_and_never_calls_its_keys_absent(
    network, tmp_path, monkeypatch
):
    for name, value in s3_support.ISOLATION.items():
        monkeypatch.setenv(name, value)
    (tree := tmp_path / "tree").mkdir()
    for number in range(100):
        (tree / f"{number:03}").write_bytes(NEW[:100])
    lose_writes(network, "--s3", more=lambda client: client.put_tree("bucket/tree/", tree))
    assert b"from p1:bucket/tree/" in network.local("restore", "p1").stderr
    s3 = s3_support.once(network.json("p1", "s3", "credentials"))

    assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["bucket"]
    for key in ("safe", "fresh"):
        listed = s3.list_objects_v2(Bucket="bucket", Prefix=key[0])
        assert [entry["Key"] for entry in listed["Contents"]] == [key]
    assert s3_support.read(s3, "bucket", "safe") == SAFE
    for key in ("fresh", "replaced", "tree/050"):
        with s3_support.refused("ServiceUnavailable"):
            s3_support.read(s3, "bucket", key)
    for prefix in ("", "tree/"):
        with s3_support.refused("ServiceUnavailable"):
            s3.list_objects_v2(Bucket="bucket", Prefix=prefix)

    assert b"gave up part of a catalog" in network.run("p1", "give-up", "--yes").stderr
    assert s3_support.keys(s3, "bucket") == ["replaced", "safe"]
