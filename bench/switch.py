"""An Ethernet switch that holds each frame for a while, as not every kernel has netem.

Its arguments are the delay in seconds, and a name for each port. A port is a TAP device.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

# From linux/if_tun.h.
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
TAP_WITH_OFFLOAD_HEADER = 0x0002 | 0x1000 | 0x4000
# Checksums, and segmentation of TCP and of UDP, which a veth device leaves undone too.
OFFLOADS = 0x01 | 0x02 | 0x04 | 0x20 | 0x40
HEADER_BYTES = 10
MAX_FRAME_BYTES = 1 << 17


def open_port(name: str) -> int:
    port = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(port, TUNSETIFF, struct.pack("16sH22x", name.encode(), TAP_WITH_OFFLOAD_HEADER))
    fcntl.ioctl(port, TUNSETOFFLOAD, OFFLOADS)
    return port


def forward(ports: list[int], delay: float) -> None:
    port_of: dict[bytes, int] = {}
    held: deque[tuple[float, int, bytes]] = deque()
    while True:
        readable, _, _ = select.select(ports, [], [], max(0, held[0][0] - time.monotonic()) if held else None)
        for port in readable:
            frame = os.read(port, MAX_FRAME_BYTES)
            destination, source = struct.unpack_from("6s6s", frame, HEADER_BYTES)
            port_of[source] = port
            targets = [port_of[destination]] if destination in port_of else ports
            held.extend((time.monotonic() + delay, target, frame) for target in targets if target != port)
        while held and held[0][0] <= time.monotonic():
            _, target, frame = held.popleft()
            # A port that is still down refuses it.
            with suppress(OSError):
                os.write(target, frame)


if __name__ == "__main__":
    opened = [open_port(name) for name in sys.argv[2:]]
    if os.fork() == 0:
        # So that the caller does not wait for more output.
        os.closerange(1, 3)
        # A switch does not queue for a processor behind its hosts.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        forward(opened, float(sys.argv[1]))
