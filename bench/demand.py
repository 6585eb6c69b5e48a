"""Hot blocks and reliability targets."""

import mmap
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

from lab import MIB, Lab, Ring

READERS = 16


def read_for(seconds: float, files: list[Path], exponent: float, seed: int) -> list[float]:
    """Reads whole files past every cache, chosen by Zipf's law, and returns each read's time."""
    dice, buffer, times = random.Random(seed), mmap.mmap(-1, MIB), []
    weights = list(accumulate(rank**-exponent for rank in range(1, len(files) + 1)))
    handles = [os.open(file, os.O_RDONLY | os.O_DIRECT) for file in files]
    end = time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        os.preadv(dice.choices(handles, cum_weights=weights)[0], [buffer], 0)
        times.append(time.monotonic() - began)
    for handle in handles:
        os.close(handle)
    return times


def crowd(seconds: float, files: list[Path], exponent: float) -> tuple[float, float]:
    """MB/s, and the 99th percentile in milliseconds."""
    began = time.monotonic()
    with ThreadPoolExecutor(READERS) as pool:
        each = pool.map(partial(read_for, seconds, files, exponent), range(READERS))
        times = sorted(read for reader in each for read in reader)
    return len(times) * MIB / (time.monotonic() - began) / 1e6, times[len(times) * 99 // 100] * 1e3


def write_files(lab: Lab, count: int) -> list[Path]:
    """One file of one block each, as the reading client sees them."""
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: (lab.mounts[0] / str(number)).write_bytes(os.urandom(MIB)), range(count)))
    return [lab.mounts[1] / str(number) for number in range(count)]


def hot_file() -> None:
    """16 readers of one 1 MiB file, on 8 servers at 200 Mbit/s"""
    with Lab(8, rate="200mbit") as lab:
        Ring(lab)
        files = write_files(lab, 1)
        for lap in range(4):
            print(f"seconds {2 * lap} to {2 * lap + 2}: {crowd(2, files, 0)[0]:.0f} MB/s", flush=True)


def zipf() -> None:
    """16 readers of 48 such files, with hot copies on and off"""
    exponents, results = [0, 0.63, 1.0, 1.24], []
    for memory in ["32MiB", "0"]:
        with Lab(8, rate="200mbit") as lab:
            Ring(lab, hot_memory=memory)
            files = write_files(lab, 48)
            # The first two seconds are for the policy to notice.
            results.append([[crowd(seconds, files, exponent) for seconds in [2, 4]][1] for exponent in exponents])
    for exponent, (on, on_p99), (off, off_p99) in zip(exponents, *results):
        print(f"exponent {exponent:4}: on {on:.0f} MB/s, p99 {on_p99:.0f} ms; "
              f"off {off:.0f} MB/s, p99 {off_p99:.0f} ms; ratio {on / off:.2f}")


def reliability() -> None:
    """space under a target of 0.9999 while one of five servers keeps stopping"""
    with Lab(5) as lab:
        ring = Ring(lab, "--reliability=0.9999", reliability_period="250ms")
        write_files(lab, 40)
        flaky = next(host for host in lab.servers if host != ring.status()["leader"])
        stored, extra = [], []
        # The first recovery is too short for the policy to trust, and the others are not.
        for outage, recovery in [(2, 2), (2, 10), (2, 10)]:
            began = time.monotonic()
            lab.signal(flaky, signal.SIGSTOP)
            while (elapsed := time.monotonic() - began) < outage + recovery:
                if elapsed > outage:
                    lab.signal(flaky, signal.SIGCONT)
                status = ring.status()
                stored.append(sum(server["blocks"] for server in status["servers"]))
                extra.append(status["classes"][0]["extra_copies"] > 0)
                time.sleep(0.25)
        drops = [was and not now for was, now in pairwise(extra)]
        regrets = [at for at, dropped in enumerate(drops) if dropped and any(extra[at + 1 :])]
        print(f"space: {sum(stored) / len(stored) / 120:.0%} of depth 3 on average, {max(stored) / 120:.0%} at most")
        print(f"extra copies were dropped {sum(drops)} times, and needed again after {len(regrets)} of them")
