"""Runs jobs on a pool of worker processes, one for each core, through the result cache."""

import atexit
import io
import json
import math
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from gaptune.em.cache import Cache
from gaptune.em.solver import Solver, find_solver
from gaptune.errors import InputError, SolverError

if TYPE_CHECKING:
    from gaptune.em.job import Job

A = TypeVar("A")
B = TypeVar("B")

MOST_CELLS = 20_000_000
MOST_SECONDS = 4 * 3600
_CELL_STEPS_PER_SECOND = 100e6
_BYTES_PER_CELL = 150


def cores() -> int:
    if (named := os.environ.get("GAPTUNE_JOBS", "")).isdecimal() and int(named) > 0:
        return int(named)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def estimate(job: "Job") -> tuple[float, float]:
    """Seconds on one core, and megabytes."""
    return job.cells * (job.steps + 500) / _CELL_STEPS_PER_SECOND, 60 + job.cells * _BYTES_PER_CELL / 1e6


class _Worker:
    def __init__(self, solver: Solver) -> None:
        self.errors = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the process)
        self.process = subprocess.Popen(
            [*solver.command, str(Path(__file__).with_name("worker.py"))],
            env=solver.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
            start_new_session=True,  # Ctrl-C reaches only gaptune, which then stops its workers
        )

    def run(self, folder: Path) -> str:
        """Why the run failed, or nothing."""
        assert self.process.stdin and self.process.stdout
        with suppress(OSError, ValueError):
            os.write(self.process.stdin.fileno(), json.dumps(str(folder)).encode() + b"\n")
            if answer := self.process.stdout.readline():
                status = int(answer)
                cause = f"signal {-status}" if status < 0 else f"status {status}"
                return f"it ended with {cause}" if status else ""
            self.errors.seek(0)
            with (folder / "openems.log").open("ab") as log:
                shutil.copyfileobj(self.errors, log)
        return "its process ended"

    def stop(self) -> None:
        self.process.kill()
        with suppress(OSError):
            self.process.__exit__(None, None, None)
        self.errors.close()


class Runner:
    """Use it as a context manager: no solver outlives the block."""

    def __init__(self, cache: bool = True) -> None:
        self.solver = find_solver()
        self.cache = Cache() if cache else None
        self.on_start: Callable[[str, float], None] = lambda text, seconds: None
        self.solved = 0  # jobs that were not in the cache
        # Linux ties a worker's life to the thread that started it, so these threads last until `close`.
        self._threads = ThreadPoolExecutor(cores(), "openems")
        self._mine = threading.local()
        self._workers: list[_Worker] = []
        self._lock = threading.Lock()
        self._closed = False
        atexit.register(self.close)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._workers:
            worker.process.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.stop()
        self._workers.clear()
        atexit.unregister(self.close)

    def map(self, function: Callable[[A], B], items: Iterable[A]) -> list[B]:
        """Apply a function that runs jobs to several items side by side."""
        pool = ThreadPoolExecutor(cores() + 1)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def records(self, job: "Job") -> np.ndarray:
        """For each probe, or each component of a field probe: its times in seconds and its values."""
        key = job.key(self.solver.version)
        if self.cache and (known := self.cache.get(key)) is not None:
            return np.asarray(np.load(io.BytesIO(known)))
        return self._threads.submit(self._solve, job, key).result()

    def _worker(self) -> _Worker:
        with self._lock:
            if self._closed:
                raise SolverError("the run was stopped.")
            worker: _Worker | None = getattr(self._mine, "worker", None)
            if worker is None or worker.process.poll() is not None or not hasattr(os, "fork"):
                if worker:
                    self._workers.remove(worker)
                    worker.stop()
                worker = self._mine.worker = _Worker(self.solver)
                self._workers.append(worker)
            return worker

    def _solve(self, job: "Job", key: str) -> np.ndarray:
        seconds, megabytes = estimate(job)
        size = f"{job.cells:,} cells, {job.steps:,} steps, about {math.ceil(seconds)} s and {megabytes:.0f} MB"
        self.on_start(f"openEMS run {self.solved + 1}: {size}", seconds)
        try:
            folder = Path(tempfile.mkdtemp(prefix="gaptune-"))
            (folder / "job.json").write_text(job.text)
            failure = self._worker().run(folder)
        except OSError as error:
            raise SolverError(f"openEMS could not be started in {tempfile.gettempdir()}: {error.strerror}.") from None
        records = np.empty(0)
        if not failure:
            records, failure = _read(folder, job)
        if failure and not self._closed:
            if shutil.disk_usage(folder).free < 1e6:
                failure = "the disk is full"
            raise SolverError(f"openEMS failed: {failure}. Its log is {folder / 'openems.log'}.")
        shutil.rmtree(folder, ignore_errors=True)
        if failure:
            raise SolverError("the run was stopped.")
        if self.cache:
            np.save(buffer := io.BytesIO(), records)
            self.cache.put(key, buffer.getvalue())
        self.solved += 1
        return records


def _read(folder: Path, job: "Job") -> tuple[np.ndarray, str]:
    """openEMS also exits with 0 after diverging or aborting, so a run is judged by its records."""
    try:
        tables: list[tuple[np.ndarray, np.ndarray]] = []
        for n in range(len(job.spec["probes"])):
            rows = [line.split() for line in (folder / f"probe{n}").read_text().splitlines() if line[:1] != "%"]
            times, *components = np.array(rows, float).T
            tables += [(times, values) for values in components]
        records: np.ndarray = np.array(tables)
        times, values = records[:, 0], records[:, 1]
        interval = times[0, 1] - times[0, 0]
    except (OSError, ValueError, IndexError):
        return np.empty(0), "it left no complete records"
    if not np.isfinite(values).all():
        return records, "its fields diverged"
    if times[0, -1] + 2 * interval < job.steps * job.spec["time_step_s"] and job.spec["end_criterion"] < 1e-20:
        return records, "it stopped early"
    quarter = values.shape[1] // 4
    if np.abs(values[:, -quarter:]).max() > 100 * np.abs(values[:, :-quarter]).max():
        return records, "its fields grew without limit"
    return records, ""


def refuse_if_too_large(job: "Job", finest: str) -> None:
    seconds, megabytes = estimate(job)
    if job.cells > MOST_CELLS or seconds > MOST_SECONDS:
        raise InputError(
            f"this run needs {job.cells:,} cells, {megabytes:,.0f} MB and about {seconds / 3600:.1f} hours. The "
            f"limits are {MOST_CELLS:,} cells and {MOST_SECONDS // 3600} hours. The finest part of the mesh is "
            f"{finest}; enlarge that, or use --accuracy draft."
        )
