"""The runner behind the benchmark's commands: jobs go to processes, and runs to a results file."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import torch
from ax.utils.common.logger import set_ax_logger_levels
from threadpoolctl import threadpool_limits

from ax_manifold.benchmark.results import Key, Run, append_run, read_runs
from ax_manifold.progress import progress_bar

T = TypeVar("T")


def quiet_and_single_threaded() -> None:
    """Give this process one thread, and turn off Ax's messages."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    set_ax_logger_levels(logging.ERROR)


def _in_processes(jobs: Iterable[Callable[[], T]], count: int) -> Iterator[T]:
    with ProcessPoolExecutor(count, get_context("spawn"), quiet_and_single_threaded) as pool:
        # A job is submitted only once a process is free, so that none starts after an interrupt.
        submitted = map(pool.submit, jobs)
        running = set(islice(submitted, count))
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
            running.update(islice(submitted, len(done)))


def execute(
    jobs: Collection[Callable[[], T]], processes: int = 1, isolated: bool = False
) -> Iterator[T]:
    """Yield the result of each job as it ends, with a progress bar. A job has one thread.

    Args:
        jobs: Functions without arguments. Another process cannot load a lambda, or a function
            of a file named `__main__.py`.
        processes: How many jobs run at once. With one, they run in order in this process.
        isolated: Run the jobs in order, each in a new process, to measure their peak memory.
    """
    quiet_and_single_threaded()
    if isolated:
        results: Iterator[T] = (result for job in jobs for result in _in_processes([job], 1))
    else:
        results = (job() for job in jobs) if processes == 1 else _in_processes(jobs, processes)
    with progress_bar(len(jobs), "Runs") as bar:
        for result in results:
            yield result
            bar.update()


@dataclass(frozen=True)
class Study:
    """The runs that a command needs, and the file that holds those which are done.

    Attributes:
        jobs: For each problem, method and seed, the function that makes its run.
        adopt: Takes a stored run to the run that this study may use in its place, or to None if
            it was made under other settings, such as another budget.
        compact: Whether new runs are written in the compact form of `append_run`.
    """

    path: Path
    jobs: Mapping[Key, Callable[[], Run]]
    adopt: Callable[[Run], Run | None] = lambda run: run
    compact: bool = False

    def stored(self) -> dict[Key, Run]:
        """The usable runs in the file, whether or not a job asks for them."""
        return {run.key: run for run in map(self.adopt, read_runs(self.path)) if run}

    def missing(self) -> list[Key]:
        """The jobs still to run, by seed: an interrupted study has then compared like with like."""
        stored = self.stored()
        return sorted((key for key in self.jobs if key not in stored), key=lambda key: key[2])

    def complete(self, processes: int = 1) -> list[Run]:
        """Run the missing jobs, append each run as it ends, and return all the usable runs."""
        for run in execute([self.jobs[key] for key in self.missing()], processes):
            append_run(self.path, run, self.compact)
        return list(self.stored().values())


def _process_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def study_parser(
    module: str, description: str | None, results: Path | None, seeds: int | None = None
) -> argparse.ArgumentParser:
    """A parser with `--results`, `--processes` and, if it is given a default, `--seeds`."""
    parser = argparse.ArgumentParser(
        prog=f"python -m {module}",
        description=f"{description}\nRuns that the results file already holds are not repeated.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--results", type=Path, default=results, help="the file that keeps a line for each run")
    add("--processes", type=_process_count, default=1, help="how many runs are made at once")
    if seeds is not None:
        add("--seeds", type=int, default=seeds, help="run seeds 0 to SEEDS - 1")
    return parser
