"""Throughput: against the peers, and as servers are added."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import peers
import plot
from lab import RINGFS, Lab, Ring, run

STREAMS = "--filename_format=stream.$jobnum --numjobs=4 --size=512M"
TIMED = f"{STREAMS} --bs=4k --time_based --runtime=5"
# The transfer size of IO500's ior-hard.
RECORD = 47008
SHARED = (
    f"--filename=shared --numjobs=4 --bs={RECORD} --rw=write:{3 * RECORD} --offset_increment={RECORD} "
    f"--size={6000 * RECORD} --io_size={1500 * RECORD} --create_on_open=1 --end_fsync=1"
)
SMALL_FILES = (
    "import os,sys; os.mkdir(sys.argv[1]); [open(f'{sys.argv[1]}/{i}','wb',0).write(b'x'*3901) for i in range(1500)]"
)


def fio(folder: Path, options: str) -> Any:
    usual = ["--name=job", f"--directory={folder}", "--group_reporting", "--thread", "--fallocate=none"]
    output = run("fio", *usual, "--output-format=json", *options.split())
    return json.loads(output[output.index("{") :])["jobs"][0]


def megabytes(folder: Path, options: str) -> float:
    job = fio(folder, options)
    return float(job["read"]["bw_bytes"] + job["write"]["bw_bytes"]) / 1e6


def operations(folder: Path, options: str) -> float:
    job = fio(folder, options)
    return float(job["read"]["iops"] + job["write"]["iops"])


def files(folder: Path, command: str) -> float:
    """Runs the command in four processes, each with its own folder of 1,500 files for DIR."""
    began = time.monotonic()
    commands = [command.replace("DIR", f"{folder}/d{number}") for number in range(4)]
    for process in [subprocess.Popen(line, shell=True, stdout=subprocess.DEVNULL) for line in commands]:
        if process.wait():
            raise RuntimeError(f"{command} failed")
    return 6000 / (time.monotonic() - began)


# Name, unit, client, measure, its argument. The second client reads, so that no cache can answer.
WORKLOADS: list[tuple[str, str, int, Callable[[Path, str], float], str]] = [
    ("stream-write", "MB/s", 0, megabytes, f"{STREAMS} --rw=write --bs=1M --end_fsync=1"),
    ("stream-read", "MB/s", 1, megabytes, f"{STREAMS} --rw=read --bs=1M"),
    ("one-file-write", "MB/s", 0, megabytes, "--filename=one --size=512M --rw=write --bs=1M --end_fsync=1"),
    ("one-file-read", "MB/s", 1, megabytes, "--filename=one --size=512M --rw=read --bs=1M"),
    ("random-read-4k", "op/s", 1, operations, f"{TIMED} --rw=randread --direct=1"),
    ("random-write-4k", "op/s", 0, operations, f"{TIMED} --rw=randwrite --end_fsync=1"),
    ("fsync-4k", "op/s", 0, operations, f"{TIMED} --rw=randwrite --fsync=1"),
    ("shared-file-write", "MB/s", 0, megabytes, SHARED),
    ("small-write", "files/s", 0, files, f'{sys.executable} -S -c "{SMALL_FILES}" DIR'),
    ("small-list", "files/s", 1, files, "ls -ln DIR"),
    ("small-read", "files/s", 1, files, "cat DIR/*"),
    ("small-delete", "files/s", 0, files, "rm -r DIR"),
]
ALL_ROWS = slice(None)


def measure_all(start: peers.Start, mtu: int, rows: slice) -> list[peers.Figure]:
    figures = []
    with Lab(mtu=mtu) as lab:
        ring = start(lab)
        for name, unit, client, measure, argument in WORKLOADS[rows]:
            figures.append((name, unit, measure(lab.mounts[client], argument)))
            os.sync()
        if isinstance(ring, Ring):
            failures = sum(log.read_text().count(" is down") for log in lab.folder.glob("s*.log"))
            server, client_mib = ring.memory_mib("VmHWM")
            print(f"ringfs: server {server:.0f} MiB, client {client_mib:.0f} MiB, {failures} failovers", flush=True)
    return figures


def bare_disk() -> float:
    """MB/s of new files, written past the page cache, on the disk that the servers share."""
    with tempfile.TemporaryDirectory(prefix="ringfs-bench-") as folder:
        return megabytes(Path(folder), f"{STREAMS} --rw=write --bs=1M --direct=1 --end_fsync=1")


def table(mtu: int = 9000, rows: slice = ALL_ROWS) -> None:
    """ringfs and the three peers on four servers with two copies: medians of three rounds"""
    disk = median(bare_disk() for _ in range(peers.ROUNDS))
    print(f"the disk alone writes {disk:.0f} MB/s, which is {disk / 2:.0f} with two copies")
    peers.compare(lambda start: measure_all(start, mtu, rows))


def small_packets() -> None:
    """the stream rows of the table at an MTU of 1500"""
    table(mtu=1500, rows=slice(4))


def drop_behind() -> None:
    """the stream rows with the mount option drop_behind, as ratios to those without"""
    starts: list[peers.Start] = [Ring, lambda lab: Ring(lab, "-o", "drop_behind")]
    for mtu in [9000, 1500]:
        rounds = [[measure_all(start, mtu, slice(4)) for start in starts] for _ in range(peers.ROUNDS)]
        for row, (name, *_) in enumerate(WORKLOADS[:4]):
            ratios = [dropping[row][2] / usual[row][2] for usual, dropping in rounds]
            print(f"MTU {mtu} {name:18}{median(ratios):7.2f}  {' '.join(f'{ratio:.2f}' for ratio in ratios)}")


def small_files() -> None:
    """the small-file rows of the table"""
    table(rows=slice(-4, None))


def small_calls() -> None:
    """what a small append and a truncate cost, beside a call that the client answers with no work"""

    def microseconds(count: int, call: Callable[[int], object]) -> float:
        began = time.monotonic()
        for number in range(count):
            call(number)
        return (time.monotonic() - began) / count * 1e6

    with Lab() as lab:
        Ring(lab)
        with open(lab.mounts[0] / "log", "ab", 0) as log, open(lab.mounts[0] / "cut", "wb", 0) as cut:
            empty = microseconds(100_000, lambda _: os.fstatvfs(log.fileno()))
            append = microseconds(100_000, lambda _: log.write(b"line"))
            print(f"an append takes {append:.0f} us, {append / empty:.2f} times an empty call")

            def write_and_truncate(block: int) -> None:
                os.pwrite(cut.fileno(), b"data", block << 20)
                cut.truncate(0)

            first, later = (microseconds(count, write_and_truncate) for count in [200, 2000])
            print(f"a write to a new block and a truncate take {first:.0f} us; of ten times as many, {later / first:.2f} times that")


def builds() -> None:
    """this build's ratio to each program in RINGFS_OTHERS, on the rows of the table"""
    others = os.environ.get("RINGFS_OTHERS", "").split()
    if not others:
        sys.exit("bench/run: set RINGFS_OTHERS to the paths of the builds to compare with")
    starts = [partial(Ring, program=program) for program in [RINGFS, *others]]
    rounds = []
    for turn in range(2 * peers.ROUNDS):
        # The order rotates, so that no build is always the first.
        order = [(place + turn) % len(starts) for place in range(len(starts))]
        figures = {build: measure_all(starts[build], 9000, ALL_ROWS) for build in order}
        rounds.append([figures[build] for build in sorted(figures)])
    for column, other in enumerate(others, 1):
        print(f"against {other}: median ratio, and ratio by round")
        for row, (name, *_) in enumerate(WORKLOADS):
            ratios = [columns[0][row][2] / columns[column][row][2] for columns in rounds]
            print(f"{name:18}{median(ratios):7.2f}  {' '.join(f'{ratio:.2f}' for ratio in ratios)}")


def scaling() -> None:
    """one process on one file, with 2 to 16 servers at 200 Mbit/s; draws scaling.svg"""
    rates: dict[str, dict[int, dict[int, float]]] = {"write": {}, "read": {}}
    for servers in [2, 4, 8, 16]:
        with Lab(servers, rate="200mbit") as lab:
            Ring(lab)
            for depth in range(1, min(servers, 3) + 1):
                folder = f"depth{depth}"
                (lab.mounts[0] / folder).mkdir()
                os.setxattr(lab.mounts[0] / folder, "ringfs.depth", str(depth).encode())
                job = f"--filename=one --bs=1M --size={min(768, 96 * servers // depth)}M"
                write = megabytes(lab.mounts[0] / folder, f"{job} --rw=write --end_fsync=1")
                read = megabytes(lab.mounts[1] / folder, f"{job} --rw=read")
                rates["write"].setdefault(depth, {})[servers] = write
                rates["read"].setdefault(depth, {})[servers] = read
                links = 25 * servers
                print(f"{servers:2} servers, depth {depth}: write {write:3.0f} of {links / depth:3.0f} MB/s, "
                      f"read {read:3.0f} of {links}", flush=True)
    Path("scaling.svg").write_text(plot.scaling(rates))
