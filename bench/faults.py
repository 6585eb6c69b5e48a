"""What failures and repairs cost."""

import os
import shutil
import signal
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from everyday import seconds
from lab import MIB, Lab, Ring, run
from speed import fio, megabytes


def longest_sync(path: Path, seconds: float) -> float:
    """Writes to block after block, and creates a file now and then. Any error is raised."""
    longest, count, end = 0.0, 0, time.monotonic() + seconds
    with open(path, "wb", 0) as file:
        while (began := time.monotonic()) < end:
            count += 1
            os.pwrite(file.fileno(), bytes(4096), count % 64 * MIB)
            os.fsync(file.fileno())
            if count % 16 == 0:
                path.with_suffix(f".{count}").touch()
            longest = max(longest, time.monotonic() - began)
    return longest


def stalls() -> None:
    """the longest wait of eight syncing writers when one server fails"""
    signals = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP, "terminated": signal.SIGTERM}
    with Lab() as lab, ThreadPoolExecutor(8) as pool:
        ring = Ring(lab)
        for fault in [*signals, "cut off"]:
            for role in ["leader", "follower"]:
                leader = ring.status()["leader"]
                host = next(host for host in lab.servers if (host == leader) == (role == "leader"))
                paths = [lab.mounts[0] / f"{fault}-{role}-{number}" for number in range(8)]
                waits = pool.map(longest_sync, paths, [3.5] * 8)
                time.sleep(1)
                if fault in signals:
                    lab.signal(host, signals[fault])
                else:
                    lab.set_cable(host, False)
                print(f"{role} {fault}: {max(waits):.2f} s", flush=True)
                lab.signal(host, signal.SIGKILL)
                lab.set_cable(host, True)
                ring.start(host)
                ring.wait_healthy()


def describe_waits(change: Callable[[Path], None], paths: list[Path]) -> str:
    waits = sorted(seconds(partial(change, path)) for path in paths)
    return f"{waits[-1]:.2f} s, the next longest {waits[-2]:.2f} s, and {sum(waits):.2f} s for all files"


def edit_and_move(path: Path) -> None:
    path.write_text("new")
    path.rename(path.with_suffix(".moved"))


def dead_reader() -> None:
    """the longest wait of a client that changes a tree, after another that has read it is killed or frozen"""
    for fault in [signal.SIGKILL, signal.SIGSTOP]:
        with Lab() as lab:
            Ring(lab)
            writer, reader = (mount / "tree" for mount in lab.mounts)
            paths = [writer / str(number % 10) / str(number) for number in range(100)]
            for path in paths:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text("old")
            run("grep", "-r", "old", reader)
            lab.signal("c1", fault)
            print(f"{fault.name}: {describe_waits(edit_and_move, paths)}", flush=True)


def crossed_removals() -> None:
    """the waits of two clients that each remove, from one directory, the names that the other has just used"""
    with Lab() as lab, ThreadPoolExecutor(2) as pool:
        Ring(lab)
        shares = [[mount / f"{mount.name}-{number}" for number in range(2000)] for mount in lab.mounts]
        for share in shares:
            for path in share:
                path.touch()
        time.sleep(1)
        for mount in lab.mounts:
            run("ls", "-l", mount)
        for waits in pool.map(describe_waits, [Path.unlink] * 2, shares):
            print(waits, flush=True)


def catch_up() -> None:
    """the bytes copied to a server that missed 100 MB of a 10 GB dataset"""
    with Lab(3) as lab:
        ring = Ring(lab)
        fio(lab.mounts[0], "--filename=set --size=10000m --rw=write --bs=1M --end_fsync=1")
        print("with 10 GB: server {:.0f} MiB, client {:.0f} MiB at peak".format(*ring.memory_mib("VmHWM")))
        ring.stop("s1")
        # Scattered over all blocks, which is the hard case. The server has two thirds of them.
        fio(lab.mounts[0], "--filename=set --size=10000m --io_size=143m --rw=randwrite --bs=16k --end_fsync=1")
        began = time.monotonic()
        ring.start("s1")
        ring.wait_healthy()
        seconds = time.monotonic() - began
        time.sleep(0.3)
        print(f"copied {ring.copied_bytes() / 1e6:.0f} MB in {seconds:.1f} s")


def replace_disk(ring: Ring, host: str) -> None:
    ring.stop(host)
    shutil.rmtree(ring.lab.folder / host)
    ring.start(host)


def refill() -> None:
    """a blank disk's refill over a 200 Mbit/s link, and clients' rates during it"""
    with Lab(rate="200mbit") as lab:
        ring = Ring(lab)
        fio(lab.mounts[0], "--filename=set --size=384M --rw=write --bs=1M --end_fsync=1")
        began = time.monotonic()
        replace_disk(ring, "s1")
        ring.wait_healthy()
        rate = 192 * MIB / (time.monotonic() - began) / 1e6
        print(f"idle refill: {rate:.1f} MB/s, {rate / 25:.0%} of the link")
        for direction in ["read", "write"]:
            job = f"--filename=set --size=384M --rw={direction} --bs=1M --time_based --runtime=3 --end_fsync=1"
            healthy = megabytes(lab.mounts[0], job)
            replace_disk(ring, "s1")
            during = megabytes(lab.mounts[0], job)
            if ring.status()["healthy"]:
                raise RuntimeError("the repair ended before the measurement did")
            print(f"{direction} during repair: {during:.0f} of {healthy:.0f} MB/s, {during / healthy:.0%}", flush=True)
            ring.wait_healthy()


def degraded() -> None:
    """reads with one of eight capped servers down, and with one slow"""
    with Lab(8, rate="200mbit") as lab:
        ring = Ring(lab)
        stream = "--filename=one --size=768M --bs=1M"
        write = megabytes(lab.mounts[0], f"{stream} --rw=write --end_fsync=1")
        healthy = megabytes(lab.mounts[1], f"{stream} --rw=read")
        print(f"healthy: write {write:.0f} MB/s, read {healthy:.0f}")
        for rate in ["200mbit", "2mbit"]:
            lab.cap("s3", rate)
            job = "--filename=one --size=768M --rw=randread --bs=64k --direct=1 --time_based --runtime=3"
            latency = fio(lab.mounts[1], job)["read"]["clat_ns"]
            mean, p99 = latency["mean"] / 1e6, latency["percentile"]["99.000000"] / 1e6
            print(f"64 KiB reads with one server at {rate}: mean {mean:.2f} ms, p99 {p99:.2f} ms")
        ring.stop("s3")
        down = megabytes(lab.mounts[1], f"{stream} --rw=read")
        print(f"with one server down: read {down:.0f} MB/s, {down / healthy:.0%}")
