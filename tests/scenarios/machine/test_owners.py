"""Files with the wrong owner or mode."""

import os

import pytest

from p2pstore import Client, P2PStoreError
from tests.support import content
from tests.support.confinement import bound_by_modes, run, serving
from tests.support.daemons import ALONE, wait_until
from tests.support.processes import cli

DATA = content(1, 50_000)


@pytest.fixture
def home(tmp_path):
    cli("--home", tmp_path / "home", "init", *ALONE)
    return tmp_path / "home"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_root_leaves_nothing_in_the_folders_of_another_user(home, tmp_path):
    token = cli("--home", home, "member", "invite", 0).stdout.decode().strip()
    cli("--home", home, "recovery-kit", kit := tmp_path / "kit")
    (empty := tmp_path / "empty").mkdir()
    paths = sorted(tmp_path.rglob("*"))
    for path in paths:
        os.chown(path, 54321, 54321)
    for arguments in [
        ("--home", home, "serve"),
        ("--home", empty, "init"),
        ("--home", empty, "restore", "--kit", kit, "home", "--member", home / "disks/0"),
        ("member", "serve", home / "disks/0", "--token", token),
    ]:
        assert b"run this as 54321" in cli(*arguments, status=1).stderr
    cli("--home", home, "recovery-kit", "-")
    assert [(p, p.stat().st_uid) for p in sorted(tmp_path.rglob("*"))] == [
        (p, 54321) for p in paths
    ]


def test_a_file_of_the_home_that_cannot_be_used_is_named(home, tmp_path):
    bound = bound_by_modes()
    with serving(bound, home, tmp_path / "log"), Client(home) as client:
        client.put("bucket/key", DATA)
        (home / "boot").chmod(0)
        assert f"{home}/boot has the wrong owner or mode" in client.status().problems[0]
    assert "boot has the wrong owner or mode: `chown -R" in (
        run(bound, "--home", home, "serve", status=1).stderr
    )
    (home / "boot").chmod(0o600)
    (home / "index").chmod(0)
    with serving(bound, home, tmp_path / "log"), Client(home) as client:
        assert client.get("bucket/key") == DATA
        assert f"{home}/index has the wrong owner or mode" in client.status().problems[0]
        (home / "index").chmod(0o700)
        assert client.status().problems == ()


def test_status_names_what_a_member_may_not_use_until_it_is_put_right(home, tmp_path):
    bound = bound_by_modes()

    def check(client, paths, modes):
        (state,) = {member.state.replace(member.path, "") for member in client.status().members}
        assert "has the wrong owner or mode" in state
        for path, mode in zip(paths, modes, strict=True):
            path.chmod(mode)
        wait_until(lambda: not client.status().problems)
        assert client.get("bucket/0") == DATA

    with serving(bound, home, tmp_path / "log"), Client(home) as client:
        for number in range(8):
            client.put(f"bucket/{number}", DATA)
        for pattern in ("p2pstore-member", "rows", "rows/0", "rows/0/*"):
            paths = list(home.glob(f"disks/*/{pattern}"))
            modes = [path.stat().st_mode for path in paths]
            for path in paths:
                path.chmod(0)
            check(client, paths, modes)

    # No stamp changes, so the index still vouches for this old row.
    for path in (paths := list(home.glob("disks/*/rows/0/[01]"))):
        path.chmod(0)
    with serving(bound, home, tmp_path / "log"), Client(home) as client:
        assert client.status().problems
        with pytest.raises(P2PStoreError) as failure:
            client.get("bucket/0")
        assert failure.value.code != "not-found"
        check(client, paths, [0o600] * len(paths))
