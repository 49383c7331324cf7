"""Jobs on local processes. Each has one job at a time, so that its death fails no other.

A `ProcessPoolExecutor` fails every pending job when one worker dies, and its workers outlive a parent that is killed.
These read their jobs from a pipe, and exit when it closes, which it does however the parent ends.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator

import cloudpickle

from shifr.errors import ShifrError
from shifr.experiments.parallel.jobs import Death, Job, Key, Result

# Ctrl-C is the parent's to handle. The pipes are taken off the standard streams before any other code can use them.
_BOOTSTRAP = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = os.dup(0), os.dup(1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve(*pipes)
"""
_BROKEN_PIPE = (EOFError, OSError, pickle.UnpicklingError)
_READY = b"ready\n"


def on_processes(jobs: dict[Key, Job[Result]], count: int) -> Generator[tuple[Key, Result | Death], None, None]:
    """The results, in the order in which they end."""
    waiting: queue.SimpleQueue[Key] = queue.SimpleQueue()
    ended: queue.SimpleQueue[tuple[Key, Result | Death] | Exception] = queue.SimpleQueue()
    for key in jobs:
        waiting.put(key)

    def keep_busy(worker: _Worker) -> None:
        try:
            while True:
                key = waiting.get_nowait()
                ended.put((key, worker.compute(jobs[key])))
        except queue.Empty:
            pass
        except Exception as error:
            ended.put(error)
        finally:
            worker.close()

    workers = [_Worker() for _ in range(min(count, len(jobs)))]
    threads = [threading.Thread(target=keep_busy, args=[worker], daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for _ in jobs:
            result = ended.get()
            if isinstance(result, Exception):
                raise result
            yield result
    finally:
        for worker in workers:
            worker.stop()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()


class _Worker:
    """A process that is started when there is work, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._stopped = threading.Lock(), False

    def compute(self, job: Job[Result]) -> Result | Death:
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin and process.stdout
        try:
            cloudpickle.dump(job, process.stdin)
            process.stdin.flush()
            result: Result = pickle.load(process.stdout)
        except _BROKEN_PIPE:
            status = process.wait()
            return Death(f"signal {-status}" if status < 0 else f"exit status {status}")
        return result

    def _start(self) -> "subprocess.Popen[bytes]":
        self.close()
        with self._lock:
            if self._stopped:
                raise ShifrError("The work has ended.")
            command = [sys.executable, "-c", _BOOTSTRAP, *map(str, sys.path)]
            process = self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert process.stdout
        if _READY not in iter(process.stdout.readline, b""):
            raise ShifrError(f"A worker could not start (exit status {process.wait()}). Try --workers 1.")
        return process

    def stop(self) -> None:
        """Stop the processes. Another thread may call this."""
        with self._lock:
            self._stopped = True
            if self._process is not None:
                self._process.kill()

    def close(self) -> None:
        if self._process is not None:
            with contextlib.suppress(OSError), self._process:  # closes the pipes, and waits
                pass


def serve(incoming: int, outgoing: int) -> None:
    """The life of a worker."""
    jobs: queue.SimpleQueue[Job[object]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with open(incoming, "rb") as pipe:
                while True:
                    jobs.put(pickle.load(pipe))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with contextlib.suppress(BrokenPipeError), open(outgoing, "wb") as answers:
        answers.write(b"\n" + _READY)
        while True:
            sys.stdout.flush()
            answers.flush()
            cloudpickle.dump(jobs.get()(), answers)
