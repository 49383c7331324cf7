"""Cells on local processes. Each has one cell at a time, so that its death fails no other.

A `ProcessPoolExecutor` fails every pending cell when one worker dies, and its workers outlive a parent that is killed.
These read their cells from a pipe, and exit when it closes, which it does however the parent ends.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator
from pathlib import Path

from shifr.errors import ShifrError
from shifr.experiments.runs import Run
from shifr.experiments.sweeps import cell
from shifr.experiments.sweeps.store import Cell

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


def on_processes(runs: dict[Path, Run], count: int) -> Generator[tuple[Path, Cell], None, None]:
    """The cells, in the order in which they end."""
    waiting: queue.SimpleQueue[Path] = queue.SimpleQueue()
    ended: queue.SimpleQueue[tuple[Path, Cell] | Exception] = queue.SimpleQueue()
    for path in runs:
        waiting.put(path)

    def keep_busy(worker: _Worker) -> None:
        try:
            while True:
                path = waiting.get_nowait()
                ended.put((path, worker.compute(runs[path])))
        except queue.Empty:
            pass
        except Exception as error:
            ended.put(error)
        finally:
            worker.close()

    workers = [_Worker() for _ in range(min(count, len(runs)))]
    threads = [threading.Thread(target=keep_busy, args=[worker], daemon=True) for worker in workers]
    try:
        for thread in threads:
            thread.start()
        for _ in runs:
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

    def compute(self, run: Run) -> Cell:
        process = self._process if self._process and self._process.poll() is None else self._start()
        assert process.stdin and process.stdout
        try:
            pickle.dump(run, process.stdin)
            process.stdin.flush()
            result: Cell = pickle.load(process.stdout)
        except _BROKEN_PIPE:
            status = process.wait()
            return cell.died(run, f"signal {-status}" if status < 0 else f"exit status {status}")
        return result

    def _start(self) -> "subprocess.Popen[bytes]":
        self.close()
        with self._lock:
            if self._stopped:
                raise ShifrError("The sweep has ended.")
            command = [sys.executable, "-c", _BOOTSTRAP, *map(str, sys.path)]
            process = self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert process.stdout
        if _READY not in iter(process.stdout.readline, b""):
            raise ShifrError(f"A worker could not start (exit status {process.wait()}). Try --workers 1.")
        return process

    def stop(self) -> None:
        """From another thread."""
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
    runs: queue.SimpleQueue[Run] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with open(incoming, "rb") as pipe:
                while True:
                    runs.put(pickle.load(pipe))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with contextlib.suppress(BrokenPipeError), open(outgoing, "wb") as answers:
        answers.write(b"\n" + _READY)
        while True:
            sys.stdout.flush()
            answers.flush()
            pickle.dump(cell.compute(runs.get()), answers)
