"""`status` fails when a recovery kit would find no present copy of the home."""

import pytest

from p2pstore import UnsupportedError
from p2pstore.disks.files.member import FolderMember


@pytest.mark.parametrize(("old_members", "fails"), [(5, False), (6, True)])
async def test_status_says_when_no_member_can_keep_a_copy(grid, monkeypatch, old_members, fails):
    keep_copy = FolderMember.keep_copy

    async def as_in_the_first_release(member, content):
        if member._identity.member < old_members:
            raise UnsupportedError("there is no such method")
        await keep_copy(member, content)

    monkeypatch.setattr(FolderMember, "keep_copy", as_in_the_first_release)
    await grid.up()
    problems = (await grid["p1"].status()).problems
    assert ["for the recovery kit" in problem for problem in problems] == [True] * fails
