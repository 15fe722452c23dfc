import subprocess
import sys
from pathlib import Path

from tests.support.confinement import need_mounts

SOAK = Path(__file__).parents[3] / "tools/benchmarks/soak_disks.py"


def test_three_sites_with_one_small_file_system_each_survive_each_loss(tmp_path):
    need_mounts(tmp_path)
    done = subprocess.run([sys.executable, SOAK, "one_disk_each"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "one disk each: 1.5" in done.stdout
