"""How time and memory grow."""

import os
import time
from pathlib import Path

from lab import Lab, Ring, run
from speed import megabytes


def make(folder: Path, numbers: range) -> None:
    handle = os.open(folder, os.O_RDONLY)
    for number in numbers:
        os.mknod(str(number), dir_fd=handle)
    os.fsync(handle)
    os.close(handle)


def listing() -> None:
    """the time to list directories of up to 1,000,000 entries"""
    with Lab(3) as lab:
        ring, made = Ring(lab), 0
        for size in [10_000, 100_000, 1_000_000]:
            make(lab.mounts[0], range(made, size))
            made = size
            os.stat(lab.mounts[1])
            began = time.monotonic()
            if len(os.listdir(lab.mounts[1])) != size:
                raise RuntimeError("the listing is wrong")
            seconds = time.monotonic() - began
            print(f"{size:9,} entries: {seconds:.3f} s, {seconds / size * 1e6:.2f} us each", flush=True)
        print("peak memory: server {:.0f} MiB, client {:.0f} MiB".format(*ring.memory_mib("VmHWM")))


def inodes() -> None:
    """a client's memory and calls when it walks a tree twice, at the default memory and at twice that"""
    for count, options in [(1_000_000, "rw"), (2_000_000, "memory=1GiB")]:
        with Lab(3) as lab:
            ring = Ring(lab, "-o", options)
            for folder in range(count // 1000):
                (lab.mounts[0] / str(folder)).mkdir()
                make(lab.mounts[0] / str(folder), range(1000))
            for walk in ["first", "second"]:
                received, began = lab.received_bytes("c1"), time.monotonic()
                run("du", "-s", lab.mounts[1])
                seconds, megabytes = time.monotonic() - began, (lab.received_bytes("c1") - received) / 1e6
                print(f"{count:,} files, -o {options}: the {walk} walk takes {seconds:.1f} s and {megabytes:.2f} MB")
                time.sleep(3)
            print("peak memory: server {:.0f} MiB, client {:.0f} MiB".format(*ring.memory_mib("VmHWM")), flush=True)


def churn() -> None:
    """memory under endless create and delete"""
    with Lab(3) as lab:
        ring = Ring(lab)
        for lap in range(1, 81):
            names = range(lap * 5000, (lap + 1) * 5000)
            make(lab.mounts[0], names)
            for number in names:
                os.unlink(f"{lab.mounts[0]}/{number}")
            if lap % 10 == 0:
                server, client = ring.memory_mib("VmRSS")
                print(f"{lap * 5000:7,} files: server {server:.0f} MiB, client {client:.0f} MiB", flush=True)


def in_flight() -> None:
    """a client's memory at `memory=128MiB`, with 256 direct calls of 1 MiB under way"""
    job = "--filename=one --size=1G --bs=1M --direct=1 --time_based --runtime=5"
    queued, threads = "--ioengine=libaio --iodepth=256", "--numjobs=256"
    for name, calls in [("asynchronous", queued), ("in threads", threads)]:
        with Lab() as lab:
            ring = Ring(lab, "-o", "memory=128MiB")
            megabytes(lab.mounts[0], "--filename=one --size=1G --bs=1M --rw=write --end_fsync=1")
            for direction in ["write", "read"]:
                rate = megabytes(lab.mounts[0], f"{job} {calls} --rw=rand{direction}")
                print(f"{direction}s {name}: {rate:.0f} MB/s, peak so far {ring.memory_mib('VmHWM')[1]:.0f} MiB", flush=True)


def idle() -> None:
    """the CPU that an idle cluster takes"""
    with Lab() as lab:
        Ring(lab)

        def seconds(host: str) -> float:
            threads = Path(f"/proc/{lab.pids(host)[0]}/task").glob("*/schedstat")
            return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

        time.sleep(3)
        before = [seconds(host) for host in lab.servers]
        time.sleep(5)
        shares = [(seconds(host) - start) / 5 for host, start in zip(lab.servers, before)]
        print("of a core:", ", ".join(f"{share:.2%}" for share in shares))
