"""What one user's work costs as it grows, and how long another user waits meanwhile."""

import fcntl
import multiprocessing
import os
import resource
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path

from footprint import make
from lab import RINGFS, Lab, Ring, run, wait_until

# Ten times the work may cost ten times as much, and a fifth more for noise.
MAX_RATIO = 12
MAX_WAIT_SECONDS = 0.25
# Files stay open, and waiters wait, for this long.
HOLD_SECONDS = 3
# They share the open files, as one process may not have that many.
HOLDERS = 8
FORK = multiprocessing.get_context("fork")
PAGE = 4096
SESSIONS = Path(RINGFS).parent / "examples" / "sessions"

Case = Callable[[Ring, Path, int], None]


def rewrite(_: Ring, folder: Path, pages: int) -> None:
    """Pages with gaps, written twice"""
    for _round in range(2):
        with open(folder / "file", "wb", buffering=0) as file:
            for page in range(pages):
                os.pwrite(file.fileno(), b"x" * PAGE, 2 * page * PAGE)
            os.fsync(file)


def delete(ring: Ring, folder: Path, files: int) -> None:
    """Files made and deleted"""
    before = ring.status()["inodes"]
    make(folder, range(files))
    for number in range(files):
        os.unlink(folder / str(number))
    wait_until(lambda: ring.status()["inodes"] <= before)


def start(target: Callable[..., None], *arguments: object) -> BaseProcess:
    process = FORK.Process(target=target, args=arguments)
    process.start()
    return process


def finish(process: BaseProcess) -> None:
    process.join()
    if process.exitcode:
        raise RuntimeError("a process of the case failed")


def hold(folder: Path, files: int, is_locked: bool) -> None:
    def hold_some(numbers: range) -> None:
        handles = [os.open(folder / str(number), os.O_RDONLY) for number in numbers]
        for handle in handles if is_locked else []:
            fcntl.flock(handle, fcntl.LOCK_EX)
        all_open.wait(600)
        time.sleep(HOLD_SECONDS)
        for handle in handles:
            os.close(handle)

    make(folder, range(files))
    all_open = FORK.Barrier(HOLDERS)
    for holder in [start(hold_some, range(first, files, HOLDERS)) for first in range(HOLDERS)]:
        finish(holder)


def open_files(_: Ring, folder: Path, files: int) -> None:
    """Open files"""
    hold(folder, files, is_locked=False)


def locks(_: Ring, folder: Path, files: int) -> None:
    """Locked files"""
    hold(folder, files, is_locked=True)


def waiters(_: Ring, folder: Path, count: int) -> None:
    """Waiters for one lock"""

    def take(seconds: float) -> None:
        with open(folder / "file", "rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            is_held.set()
            time.sleep(seconds)

    is_held = threading.Event()
    (folder / "file").touch()
    with ThreadPoolExecutor(count + 1) as pool:
        holder = pool.submit(take, HOLD_SECONDS)
        is_held.wait(60)
        list(pool.map(take, [0] * count))
        holder.result()


def sessions(ring: Ring, folder: Path, count: int) -> None:
    """Sessions"""
    run(*ring.lab.on("c0", SESSIONS, ring.files / "client.toml", folder.stat().st_ino, count))


# Each with its 10N.
CASES: list[tuple[Case, int]] = [
    (rewrite, 10_000),
    (delete, 100_000),
    (open_files, 120_000),
    (locks, 40_000),
    (waiters, 1_000),
    (sessions, 1_000),
]


def cpu_seconds(pids: list[int]) -> float:
    """By each process's CPU clock, which also counts its threads that have ended."""
    return sum(time.clock_gettime((~pid << 3) | 2) for pid in pids)


def cost(ring: Ring, case: Case, folder: Path, size: int) -> float:
    """The CPU time of the servers and the mount, beyond what they take when idle."""
    pids = [pid for host in [*ring.lab.servers, "c0"] for pid in ring.lab.pids(host)]
    before = cpu_seconds(pids)
    time.sleep(2)
    idle_share = (cpu_seconds(pids) - before) / 2
    began, before = time.monotonic(), cpu_seconds(pids)
    case(ring, folder, size)
    return cpu_seconds(pids) - before - idle_share * (time.monotonic() - began)


def longest_wait(ring: Ring, case: Case, folder: Path, size: int) -> float:
    """Of a user of the other mount, who renames a tree and overwrites a file."""
    own = ring.lab.mounts[1] / "bystander"
    (own / "a" / "below").mkdir(parents=True)
    (own / "file").touch()
    calls: list[Callable[[], object]] = [
        lambda: os.rename(own / "a", own / "b"),
        lambda: (own / "file").write_bytes(b"x"),
        lambda: os.rename(own / "b", own / "a"),
    ]
    # A process, so that the case's threads cannot keep the interpreter from the bystander.
    worker = start(case, ring, folder, size)
    longest = 0.0
    while worker.is_alive():
        for call in calls:
            began = time.monotonic()
            call()
            longest = max(longest, time.monotonic() - began)
            time.sleep(0.01)
    finish(worker)
    return longest


def measure(how: Callable[[Ring, Case, Path, int], float], case: Case, size: int) -> float:
    with Lab(3) as lab:
        ring, folder = Ring(lab), lab.mounts[0] / "work"
        folder.mkdir()
        return how(ring, case, folder, size)


def bystander() -> None:
    """one user's cost at N and 10N, and another's longest wait; RINGFS_SCALE=0.1 shrinks N"""
    if not SESSIONS.exists():
        raise RuntimeError(f"{SESSIONS} is missing: build it with `cargo build --example sessions`")
    scale = float(os.environ.get("RINGFS_SCALE", "1"))
    sizes = [max(1, round(size * scale / 10)) for _, size in CASES]
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print(f"| Case | 10N | CPU at N | At 10N | Ratio, at most {MAX_RATIO} | Wait, at most {MAX_WAIT_SECONDS} s |")
    print("|---|--:|--:|--:|---|---|", flush=True)
    for (case, _), size in zip(CASES, sizes):
        few, many = measure(cost, case, size), measure(cost, case, 10 * size)
        wait = measure(longest_wait, case, 10 * size)
        ratio = f"{many / few:.1f}, {verdict(many / few <= MAX_RATIO)}" if few > 0 else "N is too small"
        waited = f"{wait:.3f} s, {verdict(wait <= MAX_WAIT_SECONDS)}"
        print(f"| {case.__doc__} | {10 * size:,} | {few:.2f} s | {many:.2f} s | {ratio} | {waited} |", flush=True)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "NOT MET"
