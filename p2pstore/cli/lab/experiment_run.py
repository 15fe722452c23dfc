"""What the experiments share: a place for the trials, and the forms of their results."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import typer

from p2pstore.cli import output
from p2pstore.cli.running import interruptible

if TYPE_CHECKING:
    from p2pstore.lab.experiments.executors import Pool
    from p2pstore.lab.topology import Topology


@dataclass
class Run:
    name: str
    spec: str
    topology: "Topology"
    seed: int
    out: Path
    plot: str
    as_json: bool
    plots: ModuleType | None = None

    @contextmanager
    def pool(self, workers: int | None, scheduler: str | None) -> Iterator["Pool"]:
        """Whatever would spoil the results is found before the first trial."""
        from p2pstore.lab.experiments import executors, results

        if workers and scheduler is not None:
            raise typer.BadParameter("a Dask cluster has its own workers", param_hint="--workers")
        if scheduler is not None and not scheduler.strip():
            raise typer.BadParameter("the address is empty", param_hint="--scheduler")
        results.prepare(self.out)
        if self.plot != "none":
            try:
                self.plots = import_module("p2pstore.lab.experiments.plots")
            except ImportError:
                output.complain(
                    'there will be no plot without matplotlib: run `pip install ".[plot]"` in '
                    "the clone of p2pstore",
                    "warning",
                )
        with (
            interruptible(),
            output.progress_bar(self.name, in_bytes=False) as progress,
            executors.local_pool(workers, progress)
            if scheduler is None
            else executors.dask_pool(scheduler, output.warner(), progress) as pool,
        ):
            yield pool

    def finish(
        self,
        tables: Mapping[str, tuple[Any, Sequence[Any]]],
        settings: Mapping[str, object],
        draw: Callable[[Any], object],
        show: Callable[[], None],
    ) -> None:
        """The first table's file has the experiment's bare name."""
        from p2pstore.lab.experiments import results

        files: list[Path] = []
        for table, (kind, rows) in tables.items():
            files.append(self.out / (f"{self.name}-{table}.csv" if files else f"{self.name}.csv"))
            results.write_csv(files[-1], kind, rows)
        cooperation = self.topology.cooperation
        codes = list(dict.fromkeys((c.k, c.r, c.delta) for c in cooperation.peers.values()))
        levels = cooperation.depth
        title = output.printable(
            f"{self.name.capitalize()} of {Path(self.spec).name[-60:]}: "
            + (f"(k, r, delta) = {codes[0]}" if len(codes) == 1 else "mixed codes")
            + f", {output.counted(levels, 'level')}, seed {self.seed}"
        )
        if self.plots:
            files.append(self.out / f"{self.name}.{self.plot}")
            self.plots.save(draw(self.plots), title, files[-1])
        if self.as_json:
            about = {"topology": self.spec, "codes": codes, "levels": levels, "seed": self.seed}
            found = {table: [*map(asdict, rows)] for table, (_, rows) in tables.items()}
            report = {"settings": about | dict(settings), **found, "files": [*map(str, files)]}
            print(json.dumps(report, indent=2))
            return
        output.say(title)
        output.say()
        show()
        output.say()
        output.say(f"Wrote {', '.join(map(str, files))}")
