"""Jobs in processes of their own, so that a crash or an endless compilation costs only one job.

A job is a function that compiles, and returns a function that runs on the device. Many may compile
at once, but only one runs, so that its times mean something.
"""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

Result = dict[str, Any]
Job = Callable[[], Callable[[], Result]]

LATE = "out of time"


def run(jobs: Sequence[Job], workers: int, seconds: float) -> Iterator[Result]:
    """The result of each job, or its "error". All end within `seconds`, and none takes half."""
    deadline, device = time.monotonic() + seconds, threading.Lock()
    team = [_Worker() for _ in range(workers)]
    idle: SimpleQueue[_Worker] = SimpleQueue()
    for worker in team:
        idle.put(worker)

    def attempt(job: Job) -> Result:
        worker = idle.get()
        try:
            ready = worker.ask(job, min(seconds / 2, deadline - time.monotonic()))
            if "error" in ready:
                return ready
            with device:
                return worker.ask(None, min(seconds / 8, deadline - time.monotonic()))
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(workers) as threads:
        try:
            yield from threads.map(attempt, jobs)
        finally:
            deadline = 0.0
            for worker in team:
                worker.end()


class _Worker:
    """A process that is started when it is needed, and again after it has died."""

    def __init__(self) -> None:
        self.process: Any = None

    def ask(self, job: Job | None, seconds: float) -> Result:
        """Compile a job, or with None run the last one."""
        if seconds <= 0:
            return {"error": LATE}
        if self.process is None or not self.process.is_alive():
            context = multiprocessing.get_context("spawn")
            self.pipe, other = context.Pipe()
            self.process = context.Process(target=_serve, args=(other,), daemon=True)
            self.process.start()
            other.close()
        try:
            self.pipe.send(job)
            answer = self.pipe.recv() if self.pipe.poll(seconds) else {"error": LATE}
        except (EOFError, OSError):
            self.process.join(1)
            answer = {"error": f"the process died with code {self.process.exitcode}"}
        if "error" in answer:  # It may have left the device unusable for this process.
            self.end()
        return answer

    def end(self) -> None:
        """Stop the process, if there is one."""
        if self.process is not None:
            self.process.kill()
            self.process.join()


def _serve(pipe: Connection) -> None:
    compiled: Callable[[], Result] = dict
    while True:
        job = pipe.recv()
        try:
            compiled, answer = (dict, compiled()) if job is None else (job(), {})
        except Exception as error:
            answer = {"error": " ".join(f"{type(error).__name__}: {error}".split())[:200]}
        pipe.send(answer)
