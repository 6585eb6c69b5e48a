"""Runs the benchmarks that are named, one after another."""

import argparse
import signal
import sys
from collections.abc import Callable

import demand
import everyday
import faults
import footprint
import hardware
import isolation
import speed

ALL: list[Callable[[], None]] = [
    speed.table,
    speed.scaling,
    speed.small_packets,
    speed.drop_behind,
    speed.small_files,
    speed.small_calls,
    speed.builds,
    everyday.everyday,
    everyday.everyday_delayed,
    faults.stalls,
    faults.dead_reader,
    faults.crossed_removals,
    faults.catch_up,
    faults.refill,
    faults.degraded,
    hardware.fragments,
    hardware.truncates,
    hardware.short_restart,
    hardware.light_load,
    hardware.slow_flushes,
    hardware.many_disks,
    footprint.listing,
    footprint.inodes,
    footprint.churn,
    footprint.in_flight,
    footprint.idle,
    isolation.bystander,
    demand.hot_file,
    demand.zipf,
    demand.reliability,
]


def main() -> None:
    by_name = {benchmark.__name__.replace("_", "-"): benchmark for benchmark in ALL}
    listing = "\n".join(f"  {name:18}{benchmark.__doc__}" for name, benchmark in by_name.items())
    parser = argparse.ArgumentParser(
        prog="bench/run", epilog=f"benchmarks:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=["table", "scaling"], metavar="BENCHMARK")
    names = parser.parse_args().names
    for unknown in set(names) - set(by_name):
        parser.error(f"there is no benchmark {unknown!r}: --help lists them")
    # As an exception, so that the lab is taken down.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for name in names:
        print(f"== {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()


main()
