import tomllib
from pathlib import Path

import pytest

from p2pstore import InvalidError
from p2pstore.home.invitation import Invitation
from p2pstore.home.settings import Settings

SETTINGS = Settings(('/mnt/disque "é"', "disks\\1"), "[::]:7400", "example.org:0", 9)


def load(content):
    return Settings.from_toml(content, Path("config.toml"), members=2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_settings_read_back_however_an_editor_saves_them(encoding, newline):
    loaded = load(SETTINGS.to_toml().replace("\n", newline).encode(encoding))
    assert (loaded, loaded.address(7400)) == (SETTINGS, "example.org:7400")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("listen =", "lisen =", "'lisen' is not a setting"),
        ("= 9", "= 'nine'", "max_neighbors"),
        ("= 9", "= ", "line 5"),
        ("= 9", "= " + "[" * 5000, "config.toml"),
        ("members = [", "lend = 'lots'\nmembers = [", "lend: 'lots' is not a size"),
        ("members = [", "keep = '120%'\nmembers = [", "keep: '120%' is not a share"),
        ("[::]:7400", "7400", "write it as HOST:PORT"),
        ("example.org:0", "", "other peers cannot dial ::"),
        ("members = [", "members = ['extra',", "but 3 members are listed"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(InvalidError, match=message):
        load(SETTINGS.to_toml().replace(old, new).encode())


def test_limits_on_lending_are_in_the_file_only_while_they_are_set():
    limited = SETTINGS.with_lending("1,5 tb", "12.5 %")
    assert load(limited.to_toml().encode()) == limited
    assert [allowance.of(1000) for allowance in limited.lending] == [1500 * 10**9, 125]
    assert limited.with_lending("None", "none").to_toml() == SETTINGS.to_toml()
    assert {"lend", "keep"}.isdisjoint(tomllib.loads(SETTINGS.to_toml()))
    assert load(b"lend = 0\n" + SETTINGS.to_toml().encode()).lending.lend.of(1000) == 0
    pool = Settings(disks=("a",))
    assert (str(pool.lending.keep), pool.with_lending(None, "none").lending.keep) == ("20%", None)


def test_a_token_survives_being_wrapped_and_quoted_but_not_being_changed():
    invitation = Invitation(bytes(range(32)), "example.org:7400")
    token = invitation.token()
    assert Invitation.parse(f'"{token[:50]}\r\n  {token[50:].upper()}"\n') == invitation
    for wrong in ("", "é", token[:-3], token[:40] + token[41:], token.replace("a", "b")):
        with pytest.raises(InvalidError, match="not a whole invitation"):
            Invitation.parse(wrong)
