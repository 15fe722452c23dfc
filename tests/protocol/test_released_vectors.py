"""A vector is a promise to other implementations: later releases add to them, and change none."""

import json
import subprocess

import pytest

from tools.upgrade.releases import CHECKOUT, RELEASED

FOLDER = CHECKOUT / "protocol" / "vectors"
# It sums up all the statements, and each of those pins the digest as it was at that point.
SUMMARIES = {("gossip.json", "buckets")}


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=CHECKOUT, text=True)


@pytest.mark.skipif(not (CHECKOUT / ".git").exists(), reason="needs the git history")
def test_every_released_vector_is_still_there():
    names = git("ls-tree", "--name-only", f"{RELEASED}:protocol/vectors").split()
    assert len(names) == 9
    for name in names:
        released = json.loads(git("show", f"{RELEASED}:protocol/vectors/{name}"))
        current = json.loads((FOLDER / name).read_text())
        for part, old in released.items():
            if isinstance(old, list):
                assert [item for item in old if item not in current[part]] == [], (name, part)
            elif (name, part) not in SUMMARIES:
                assert current[part] == old, (name, part)
