import pytest

from tests.scenarios.losses.support import SAFE, up


async def test_the_parity_check_fails_when_it_sees_no_row_or_too_few(grid):
    await up(grid)
    grid.check_parity(empty=True)
    with pytest.raises(AssertionError, match="0 rows were found"):
        grid.check_parity()
    await grid["p1"].put("bucket/key", SAFE * 3)
    await grid.sync()
    grid.check_parity()
    for file in grid.shard_files():
        if int(file.name) == 1:
            file.unlink()
    with pytest.raises(AssertionError, match="the rows of p1 differ"):
        grid.check_parity()
