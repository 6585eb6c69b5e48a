"""A private network of namespaces, with one filesystem on it. Nothing routes out of it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

RINGFS = os.environ.get("RINGFS", "ringfs")
MIB = 1 << 20
Word = str | Path | int


def run(*command: Word) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed: {done.stdout}{done.stderr}")
    return done.stdout


def wait_until(condition: Callable[[], bool], seconds: float = 600) -> float:
    """Returns how long it took."""
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > seconds:
            raise TimeoutError
        time.sleep(0.1)
    return time.monotonic() - began


class Lab:
    """Hosts s0, s1... for servers, and c0 and c1 for clients.

    `rate` caps each server's link. Or else `delay` is the seconds that a packet takes between two hosts.
    """

    def __init__(self, servers: int = 4, mtu: int = 9000, rate: str = "", delay: float = 0) -> None:
        self.servers = [f"s{number}" for number in range(servers)]
        self.mtu, self.rate, self.delay = mtu, rate, delay
        self.folder = Path(tempfile.mkdtemp(prefix="ringfs-bench-"))
        self.mounts = [self.folder / "c0", self.folder / "c1"]
        self.namespaces: list[str] = []

    def namespace(self, host: str) -> str:
        return f"{self.folder.name}-{host}"

    def address(self, host: str) -> str:
        return f"10.79.0.{int(host[1:]) + (10 if host[0] == 's' else 100)}"

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _build(self) -> None:
        hosts = [*self.servers, "c0", "c1"]
        for host in ["switch", *hosts]:
            run("ip", "netns", "add", self.namespace(host))
            self.namespaces.append(self.namespace(host))
        (self._connect_with_delay if self.delay else self._connect)(hosts)
        for host in hosts:
            self.ip(host, "addr", "add", f"{self.address(host)}/24", "dev", "eth0")
            self.ip(host, "link", "set", "eth0", "up")
            self.ip(host, "link", "set", "lo", "up")
            if self.rate and host in self.servers:
                self.cap(host, self.rate)
        for mount in self.mounts:
            mount.mkdir()

    def _connect(self, hosts: list[str]) -> None:
        self.ip("switch", "link", "add", "br0", "mtu", self.mtu, "up", "type", "bridge")
        for host in hosts:
            peer: list[Word] = ["peer", "name", "eth0", "mtu", self.mtu, "netns", self.namespace(host)]
            self.ip("switch", "link", "add", f"p-{host}", "mtu", self.mtu, "type", "veth", *peer)
            self.ip("switch", "link", "set", f"p-{host}", "master", "br0", "up")

    def _connect_with_delay(self, hosts: list[str]) -> None:
        program = Path(__file__).with_name("switch.py")
        run(*self.on("switch", sys.executable, program, str(self.delay), *(f"p-{host}" for host in hosts)))
        for host in hosts:
            self.ip("switch", "link", "set", f"p-{host}", "netns", self.namespace(host))
            self.ip(host, "link", "set", f"p-{host}", "name", "eth0", "mtu", self.mtu)

    def __exit__(self, *_: object) -> None:
        for mount in self.mounts:
            subprocess.run(["umount", "-l", mount], capture_output=True, check=False)
        for namespace in self.namespaces:
            self._signal(namespace, signal.SIGKILL)
        wait_until(lambda: not any(run("ip", "netns", "pids", name) for name in self.namespaces))
        for namespace in self.namespaces:
            run("ip", "netns", "del", namespace)
        shutil.rmtree(self.folder, ignore_errors=True)

    def ip(self, host: str, *arguments: Word) -> None:
        run("ip", "-n", self.namespace(host), *arguments)

    def cap(self, host: str, rate: str) -> None:
        for side, device in [(host, "eth0"), ("switch", f"p-{host}")]:
            bucket = ["tbf", "rate", rate, "burst", "256k", "latency", "20ms"]
            run("tc", "-n", self.namespace(side), "qdisc", "replace", "dev", device, "root", *bucket)

    def set_cable(self, host: str, is_plugged: bool) -> None:
        self.ip("switch", "link", "set", f"p-{host}", *(["master", "br0"] if is_plugged else ["nomaster"]))

    def received_bytes(self, host: str) -> int:
        [link] = json.loads(run("ip", "-n", self.namespace(host), "-s", "-json", "link", "show", "eth0"))
        return int(link["stats64"]["rx"]["bytes"])

    def on(self, host: str, *command: Word) -> list[str]:
        return ["nsenter", f"--net=/run/netns/{self.namespace(host)}", *map(str, command)]

    def pids(self, host: str) -> list[int]:
        return [int(pid) for pid in run("ip", "netns", "pids", self.namespace(host)).split()]

    def signal(self, host: str, number: int) -> None:
        self._signal(self.namespace(host), number)

    def _signal(self, namespace: str, number: int) -> None:
        for pid in run("ip", "netns", "pids", namespace).split():
            subprocess.run(["kill", f"-{int(number)}", pid], capture_output=True, check=False)


class Ring:
    """ringfs on a lab, mounted on both clients."""

    def __init__(self, lab: Lab, *mount_flags: str, program: str = RINGFS, disks: int = 1, **settings: str) -> None:
        self.lab, self.files, self.program, self.disks = lab, lab.folder / "cluster", program, disks
        run(program, "init", self.files, *(f"--server={host}={lab.address(host)}:7400" for host in lab.servers))
        for host in lab.servers:
            path = self.files / f"{host}.toml"
            kept = [line for line in path.read_text().splitlines() if line.split(" =")[0] not in settings]
            path.write_text("\n".join([*(f'{key} = "{value}"' for key, value in settings.items()), *kept]))
            self.start(host)
        self.wait_healthy()
        for mount in lab.mounts:
            run(*lab.on(mount.name, program, "mount", self.files / "client.toml", mount, *mount_flags))

    def start(self, host: str) -> None:
        wait_until(lambda: not self.lab.pids(host))
        command = ["setsid", "-f", self.program, "server", f"{self.files}/{host}.toml"]
        command.append(f"--data={self.lab.folder}/{host}")
        command.extend(f"--data={self.lab.folder}/{host}-{disk}" for disk in range(1, self.disks))
        with open(self.lab.folder / f"{host}.log", "a") as log:
            subprocess.run(self.lab.on(host, *command), stdout=log, stderr=log, check=True)

    def stop(self, host: str) -> None:
        self.lab.signal(host, signal.SIGTERM)
        wait_until(lambda: not self.lab.pids(host))

    def _status(self, *flags: str) -> list[str]:
        return self.lab.on("c0", self.program, "status", f"--cluster={self.files}/admin.toml", *flags)

    def wait_healthy(self) -> None:
        run(*self._status("--wait-healthy=600"))

    def status(self) -> Any:
        return json.loads(subprocess.run(self._status("--json"), capture_output=True, check=False).stdout)

    def copied_bytes(self) -> int:
        return sum(server["repair"]["bytes_copied"] for server in self.status()["servers"])

    def memory_mib(self, field: str) -> tuple[float, float]:
        """The most that a server has, and that a client has. `field` is VmRSS or VmHWM."""

        def most(hosts: list[str]) -> float:
            texts = [Path(f"/proc/{pid}/status").read_text() for host in hosts for pid in self.lab.pids(host)]
            return max(int(text.split(f"{field}:")[1].split()[0]) for text in texts) / 1024

        return most(self.lab.servers), most(["c0", "c1"])
