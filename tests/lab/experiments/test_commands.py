import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import pytest
from typer.testing import CliRunner

from p2pstore.cli.lab.experiment import app
from p2pstore.errors import InvalidError, UnreachableError
from p2pstore.lab.experiments import executors
from p2pstore.lab.experiments.results import write_csv
from tests.support.processes import COMMAND, processes_under

SMALL = ["--k", 2, "--r", 2, "--delta", 1]
RUNS = {
    "durability": ["--trials", 300, "--rates", 0.2, "--models", "bursty"],
    "latency": ["--trials", 2, "--neighbor-erasures", 0],
    "churn": ["--trials", 2, "--crashes", 20, "--duration", 4, "--downtime", 1, "--objects", 1],
}


def run(*arguments, status=0):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("name", RUNS)
def test_local_processes_and_dask_write_the_same_results(name, scheduler, tmp_path):
    (topology := tmp_path / r"$\oops$ 東京.csv").write_text("from,to,ms\na,b,20\nb,c,30\na,c\n")
    common = name, topology, *SMALL, *RUNS[name], "--seed", 3
    table = run(*common, "--workers", 1, "--out", "here").stdout
    there = run(*common, "--scheduler", scheduler, "--out", "there", "--plot", "none", "--json")
    files = json.loads(there.stdout)["files"]
    assert len(files) >= 2
    for path in (tmp_path / file for file in files):
        assert path.read_text() == (tmp_path / "here" / path.name).read_text()
        assert len(path.read_text().splitlines()) > 1
        assert path.name in table
    assert (tmp_path / "here" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_table_and_csv_are_still_written(scheduler, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "p2pstore.lab.experiments.plots", raising=False)
    result = run("durability", *RUNS["durability"], "--scheduler", scheduler)
    assert 'pip install ".[plot]"' in result.stderr
    assert "complete-decoder" in result.stdout
    assert {path.suffix for path in (tmp_path / "results").iterdir()} == {".csv"}


def test_a_malformed_scheduler_address_is_refused():
    with pytest.raises(UnreachableError, match="tcp://HOST:8786"):
        run("durability", "--scheduler", "bogus://", "--plot", "none")


def test_without_dask_the_error_says_how_to_install_it(scheduler, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InvalidError, match=r'pip install "\.\[dask\]"'):
        run("durability", "--scheduler", scheduler, "--plot", "none")


@pytest.mark.parametrize(
    "arguments",
    [
        "durability --rates 0.1,2",
        "durability --rates nan",
        "durability --models meteor",
        "durability --confidence nan",
        "latency --delay 50-10",
        "latency --neighbor-erasures 1.5",
        "churn --crashes -1",
        "churn --trace trace.csv --joins 1",
        "churn --speedup 2",
        "churn --scheduler unused --backend processes",
        "churn --workers 2 --scheduler unused",
    ],
)
def test_wrong_usage_names_the_option(arguments, tmp_path):
    assert arguments.split()[1] in run(*arguments.split(), status=2).stderr
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("durability --copies 6", "lower --copies"),
        ("durability ring:501", "above the limit"),
        ("durability --out file/below", "cannot write"),
        ("latency --neighbor-erasures 13", "12 members"),
        ("churn --trace absent.csv", "absent.csv: no such file"),
        ("churn ring:300 --backend processes", "use the simulator"),
    ],
)
def test_what_cannot_work_is_refused_before_any_trial(arguments, message, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InvalidError, match=message):
        run(*arguments.split())


def test_text_cannot_become_a_formula(tmp_path):
    @dataclass
    class Row:
        text: str
        number: float

    write_csv(tmp_path / "out.csv", Row, [Row("=1+1", -1.5)])
    assert [*csv.reader((tmp_path / "out.csv").read_text().splitlines())][1] == ["'=1+1", "-1.5"]


def test_results_keep_their_order_and_progress_adds_up(scheduler):
    calls = []
    with executors.dask_pool(scheduler, print, lambda *call: calls.append(call)) as pool:
        assert pool.map(abs, [-3, -1, -2], steps=2) == [3, 1, 2]
    assert [*map(sum, zip(*calls, strict=True))] == [6, 6]


def daemons(folder):
    return processes_under(folder / "p2pstore-churn")


REAL = "churn complete:2 --k 1 --r 2 --delta 1 --backend processes --plot none --objects 1"


def test_real_processes_play_a_trace_and_are_gone_afterwards(tmp_path):
    (tmp_path / "trace.csv").write_text("time,event,peer,downtime\n0,restore,p1,0.5\n")
    arguments = "--trace", "trace.csv", "--duration", 1, "--reads", 1, "--json"
    (summary,) = json.loads(run(*REAL.split(), *arguments).stdout)["trials"]
    assert (summary["events"], summary["unprotected"], summary["objects_lost"]) == (1, 0, 0)
    assert summary["moved_bytes"] > summary["stored_bytes"] / 2
    assert not daemons(tmp_path)
    assert not [*tmp_path.glob("p2pstore-churn*")]


def test_ctrl_c_leaves_no_process_and_no_folder(tmp_path):
    command = [*COMMAND, "experiment", *REAL.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            while not daemons(tmp_path):
                assert process.poll() is None
                time.sleep(0.2)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGINT)
        assert process.communicate()[1] == b"error: interrupted\n"
    assert process.returncode == 130
    assert not daemons(tmp_path)
    assert not [*tmp_path.glob("p2pstore-churn*")]
