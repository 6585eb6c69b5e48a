"""Costs that a fast disk would hide: counts of requests, and ratios at N and 10N."""

import mmap
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from threading import Event

from everyday import seconds
from faults import replace_disk
from lab import MIB, RINGFS, Lab, Ring, run, wait_until
from speed import fio, megabytes, operations


def disk_total(ring: Ring, field: str) -> int:
    return sum(disk[field] for server in ring.status()["servers"] for disk in server["disks"])


def has_blocks(ring: Ring, count: int) -> bool:
    return disk_total(ring, "blocks") == count


def device_reads(folder: Path) -> int:
    device = folder.stat().st_dev
    return int(Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()[0])


def fragments() -> None:
    """the disk's reads for 256 MiB: when new, after random overwrites, and once that is defragmented"""
    with Lab(1) as lab:
        ring, file = Ring(lab, "--mirror-depth=1"), "--filename=one --size=256M"

        def reads() -> int:
            before = device_reads(lab.folder)
            fio(lab.mounts[1], f"{file} --rw=read --bs=1M --direct=1")
            return device_reads(lab.folder) - before

        fio(lab.mounts[0], f"{file} --rw=write --bs=1M --end_fsync=1")
        new = reads()
        fio(lab.mounts[0], f"{file} --rw=randwrite --bs=4k --direct=1 --ioengine=libaio --iodepth=32")
        scattered = reads()
        took = wait_until(lambda: disk_total(ring, "defragmented_bytes") >= 256 * MIB, 120)
        print(f"{new} when new, {scattered} after the overwrites, and {reads()} {took:.0f} s later")


def truncates() -> None:
    """the wait for `echo x > file` when the file has a page in 3,000 and in 30,000 blocks, and afterwards"""

    def rewrites(path: Path, count: int) -> float:
        return median(seconds(partial(path.write_text, "x")) for _ in range(count)) * 1e3

    for blocks in [3000, 30_000]:
        with Lab() as lab:
            ring, path, waits = Ring(lab), lab.mounts[0] / "file", []
            for _ in range(3):
                with open(path, "wb", 0) as file:
                    for block in range(blocks):
                        os.pwrite(file.fileno(), bytes(4096), block * MIB)
                    os.fsync(file.fileno())
                    # On any filesystem, a truncate waits for the kernel to drop the cached pages.
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                first, meanwhile = rewrites(path, 1), rewrites(path, 20)
                wait_until(partial(has_blocks, ring, 2))
                waits.append((first, meanwhile, rewrites(path, 20)))
            first, meanwhile, later = map(median, zip(*waits))
            print(f"{blocks} blocks: {first:.1f} ms, the next 20 {meanwhile:.1f} ms, once freed {later:.1f} ms")


def write_small_files(folder: Path, count: int) -> None:
    folder.mkdir()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: (folder / str(number)).write_bytes(bytes(4096)), range(count)))


def short_restart() -> None:
    """the bytes that a server receives after missing one write in each of 500 files, of 10,000 and of 100,000"""
    for count in [10_000, 100_000]:
        with Lab(3) as lab:
            ring, folder = Ring(lab), lab.mounts[0] / "files"
            write_small_files(folder, count)
            ring.stop("s1")
            for number in range(500):
                with open(folder / str(number), "r+b") as file:
                    file.write(b"new")
            before, began = lab.received_bytes("s1"), time.monotonic()
            ring.start("s1")
            ring.wait_healthy()
            took, received = time.monotonic() - began, lab.received_bytes("s1") - before
            print(f"{count} files: {received / 1e6:.1f} MB in {took:.1f} s", flush=True)


def light_load() -> None:
    """a blank disk's refill, when idle and while a client reads 20 pages a second"""

    def read_slowly(path: Path, stop: Event) -> None:
        page = mmap.mmap(-1, 4096)
        with open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", 0) as file:
            while not stop.wait(0.05):
                os.preadv(file.fileno(), [page], random.randrange(1024) * MIB)

    with Lab() as lab, ThreadPoolExecutor(1) as pool:
        ring = Ring(lab)
        fio(lab.mounts[0], "--filename=set --size=1024M --rw=write --bs=1M --end_fsync=1")
        write_small_files(lab.mounts[0] / "files", 10_000)

        def refill() -> float:
            replace_disk(ring, "s1")
            return seconds(ring.wait_healthy)

        idle, loaded = [], []
        for _ in range(3):
            idle.append(refill())
            stop = Event()
            reader = pool.submit(read_slowly, lab.mounts[1] / "set", stop)
            try:
                loaded.append(refill())
            finally:
                stop.set()
            reader.result()
        print(f"idle {median(idle):.1f} s, loaded {median(loaded):.1f} s: {median(idle) / median(loaded):.0%}")


def slow_flushes() -> None:
    """eight direct, syncing writers in one block of one file and in eight files, with flushes of 5 ms"""
    with Lab() as lab:
        library, program = lab.folder / "slow_flush.so", lab.folder / "slow-ringfs"
        run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("slow_flush.c"))
        program.write_text(f'#!/bin/sh\nLD_PRELOAD="{library}" exec "{RINGFS}" "$@"\n')
        program.chmod(0o700)
        Ring(lab, program=str(program))
        for how in ["--sync=1", "--fsync=1"]:
            rates = []
            for names in ["--filename=one", "--filename_format=own.$jobnum"]:
                job = f"{names} --numjobs=8 --size=1M"
                fio(lab.mounts[0], f"{job} --rw=write --bs=1M --end_fsync=1")
                timed = "--rw=randwrite --bs=4k --direct=1 --time_based --runtime=3"
                rates.append(operations(lab.mounts[0], f"{job} {timed} {how}"))
            print(f"{how}: {rates[0]:.0f} op/s in one file, {rates[1]:.0f} in eight", flush=True)


def many_disks() -> None:
    """a server's memory and its streams with 1 and with 12 disks"""
    for disks in [1, 12]:
        with Lab(2) as lab:
            ring, job = Ring(lab, disks=disks), "--filename_format=stream.$jobnum --numjobs=4 --size=256M --bs=1M"
            idle, _ = ring.memory_mib("VmRSS")
            write = megabytes(lab.mounts[0], f"{job} --rw=write --end_fsync=1")
            read = megabytes(lab.mounts[1], f"{job} --rw=read")
            peak, _ = ring.memory_mib("VmHWM")
            print(f"{disks:2} disks: {idle:.0f} MiB idle, {peak:.0f} at peak; write {write:.0f} MB/s, read {read:.0f}")
