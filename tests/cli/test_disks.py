def test_a_lone_site_grows_recodes_and_is_told_to_keep_a_disk_that_it_may_need(network, tmp_path):
    network.local("up", "--topology", "complete:1", "--k", 2, "--r", 1, "--delta", 1, "--disks", 1)
    network["p1"].put("bucket/key", data := b"precious" * 5000)
    first, second, third = network["p1"].disks()[0].path, tmp_path / "second", tmp_path / "third"

    def run(*arguments, **options):
        done = network.run("p1", *arguments, **options)
        return (done.stdout + done.stderr).decode()

    assert "survives the loss of 0 alone" in run("disk", "add", second, "--wait")
    assert "on one file system" in run("disk", "list")
    assert "give --k, --r or --delta" in run("recode", status=2)
    assert network.json("p1", "recode", "--r", 2)["r"] == 2
    assert "is no longer needed" in run("disk", "remove", first)
    assert [disk["path"] for disk in network.json("p1", "disk", "list")] == [str(second)]

    second.rename(away := tmp_path / "away")
    run("disk", "add", third)
    assert "Keep it until `status` has no problem" in run("disk", "remove", second)
    run("disk", "add", away, "--wait")
    run("sync")
    assert network["p1"].get("bucket/key") == data
