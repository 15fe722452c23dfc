"""The printed form of a kit, as people keep it and type it back in."""

import re
import stat
import textwrap

import pytest

from p2pstore import InvalidError
from p2pstore.daemon.recovery import load_kit, save_kit
from p2pstore.home.kit import Kit
from tests.protocol.sources import vectors

KIT = Kit(bytes(range(32)), "0123456789abcdef", "tromsø-01", ("lyon.example.org:7400",))
TEXT = KIT.text()
LINES = re.findall(r"(?m)^\d\d: .*\n", TEXT)


@pytest.mark.parametrize(
    "kept",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("latin-1"),
        TEXT.encode("utf-16"),
        TEXT.lower().encode(),
        textwrap.fill(TEXT, 17).encode(),
        f"Sent 01/01/2027:\n{textwrap.indent(TEXT, '> ')}\nRegards, 12".encode(),
        "".join(LINES).replace(" ", "\u00a0").encode(),
        "".join(LINES).replace("0", "O").replace("1", "l").replace(" ", "-").encode(),
    ],
)
def test_a_kit_survives_editors_mail_and_typing(kept):
    assert Kit.parse(kept) == KIT


def test_the_pinned_kit_still_reads():
    pinned = vectors("files")["kit"]
    assert Kit.parse(pinned["text"].encode()).secret == pinned["value"]["secret"]


def test_every_wrong_dropped_or_doubled_character_is_named_by_its_line():
    assert 5 < len(LINES) < 12
    for number, line in enumerate(LINES, 1):
        for at in (at for at in range(4, len(line) - 2) if line[at] != " "):
            for slip in ("X" if line[at] != "X" else "Y", "", line[at] * 2):
                typed = TEXT.replace(line, line[:at] + slip + line[at + 1 :])
                with pytest.raises(InvalidError, match=f"line {number:02} has a typing slip"):
                    Kit.parse(typed.encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no recovery kit"),
        ("x" * 70_000, "larger than"),
        (TEXT.replace(LINES[2], ""), "line 03 is missing"),
        ("".join(LINES[:-1]), f"line {len(LINES):02} is missing"),
        (
            TEXT.replace(LINES[2], re.findall(r"03: .*\n", Kit(bytes(32), KIT.id, "a").text())[0]),
            "not all of one",
        ),
    ],
    ids=range(5),
)
def test_what_is_not_a_whole_kit_is_refused(text, cause):
    with pytest.raises(InvalidError, match=cause):
        Kit.parse(text.encode())


def test_a_kit_is_private_and_replaces_only_one_of_its_own_site(tmp_path):
    file, notes = tmp_path / "kit", tmp_path / "notes"
    save_kit(Kit(KIT.secret, KIT.id, KIT.name), file)
    file.chmod(0o644)
    save_kit(KIT, file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    notes.write_text("mine")
    for kit, path in [(Kit(KIT.secret, "f" * 16, "other"), file), (KIT, notes), (KIT, tmp_path)]:
        with pytest.raises(InvalidError, match="pick another name"):
            save_kit(kit, path)
    assert (load_kit(file), notes.read_text()) == (KIT, "mine")
    assert sorted(tmp_path.iterdir()) == [file, notes]
