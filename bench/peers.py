"""GlusterFS, MooseFS and CephFS on a lab, with two copies and otherwise their defaults."""

import os
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from statistics import median

from lab import Lab, Ring, Word, run, wait_until

ROUNDS = int(os.environ.get("RINGFS_ROUNDS") or 3)
Start = Callable[[Lab], Ring | None]
# A workload's name, its unit, and how many of those.
Figure = tuple[str, str, float]


def gluster(lab: Lab) -> None:
    # glusterd has these folders built in, so each gets its own in a mount namespace.
    fixed = {"lib": "/var/lib/glusterd", "run": "/run/gluster", "log": "/var/log/glusterfs"}
    for host in lab.servers:
        home = lab.folder / host
        for folder in [home / "brick", *(home / name for name in fixed), *map(Path, fixed.values())]:
            folder.mkdir(parents=True, exist_ok=True)
        binds = "; ".join(f"mount --bind {home / name} {target}" for name, target in fixed.items())
        socket = f"--xlator-option management.glusterd-sockfile={home}/run/glusterd.socket"
        run(*lab.on(host, "unshare", "-m", "sh", "-ec", f"{binds}; glusterd -p {home}/pid {socket}"))
    tool = lab.on("s0", "gluster", "--mode=script", f"--glusterd-sock={lab.folder}/s0/run/glusterd.socket")
    for host in lab.servers[1:]:
        run(*tool, "peer", "probe", lab.address(host))
    time.sleep(3)
    bricks = [f"{lab.address(host)}:{lab.folder / host}/brick" for host in lab.servers]
    run(*tool, "volume", "create", "bench", "replica", 2, *bricks, "force")
    run(*tool, "volume", "start", "bench")
    for mount in lab.mounts:
        run(*lab.on(mount.name, "glusterfs", f"--volfile-server={lab.address('s0')}", "--volfile-id=bench", mount))


def moosefs(lab: Lab) -> None:
    def start(host: str, program: str, home: Path, **keys: str | Path) -> None:
        usual = {"WORKING_USER": "root", "WORKING_GROUP": "root", "NICE_LEVEL": "0", "DISABLE_OOM_KILLER": "0"}
        lines = [f"{key} = {value}\n" for key, value in {**usual, "DATA_PATH": home, **keys}.items()]
        (home / "cfg").write_text("".join(lines))
        run(*lab.on(host, program, "-c", home / "cfg", "start"))

    master, address = lab.folder / "master", lab.address("s0")
    master.mkdir()
    shutil.copy("/var/lib/mfs/metadata.mfs.empty", master / "metadata.mfs")
    (master / "exports").write_text("* / rw,alldirs,admin,maproot=0:0\n")
    start("s0", "mfsmaster", master, EXPORTS_FILENAME=master / "exports")
    for host in lab.servers:
        home = lab.folder / host
        (home / "disk").mkdir(parents=True)
        (home / "disks").write_text(f"{home}/disk\n")
        start(host, "mfschunkserver", home, HDD_CONF_FILENAME=home / "disks", MASTER_HOST=address)
    for mount in lab.mounts:
        run(*lab.on(mount.name, "mfsmount", "-H", address, "-o", "mfsnice=0", mount))
    run(*lab.on("c0", "mfssetgoal", 2, lab.mounts[0]))
    run(*lab.on("c0", "mfssettrashtime", 0, lab.mounts[0]))
    # The master takes this long to count its chunk servers as ready.
    time.sleep(8)


def ceph(lab: Lab) -> None:
    """The first server also has the monitor, the manager and the metadata server. The clients use FUSE."""
    cluster, monitor, configuration = str(uuid.uuid4()), f"v2:{lab.address('s0')}:3300", lab.folder / "ceph.conf"
    keys: dict[str, Word] = {
        "fsid": cluster,
        "mon_host": monitor,
        "public_network": f"{lab.address('s0')}/24",
        "osd_pool_default_size": 2,
        # Every server has the same host name.
        "osd_crush_chooseleaf_type": 0,
        "osd_pool_default_pg_autoscale_mode": "off",
        "bluestore_block_size": "20G",
        "log_file": lab.folder / "$name.log",
        "mon_cluster_log_file": lab.folder / "ceph.log",
        **{f"{kind}_dir": lab.folder for kind in ["run", "crash"]},
        **{f"auth_{party}_required": "none" for party in ["cluster", "service", "client"]},
        **{f"{daemon}_data": lab.folder / "$name" for daemon in ["mon", "mgr", "osd", "mds"]},
    }
    configuration.write_text("[global]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items()))

    def on(host: str, program: str, *arguments: Word) -> str:
        return run(*lab.on(host, program, "--conf", configuration, *arguments))

    def admin(*arguments: Word) -> str:
        return on("c0", "ceph", "--connect-timeout=60", *arguments).strip()

    for daemon in ["mon", "mgr", "mds"]:
        (lab.folder / f"{daemon}.a").mkdir()
    run("monmaptool", "--create", "--fsid", cluster, "--addv", "a", f"[{monitor}]", lab.folder / "monmap")
    on("s0", "ceph-mon", "--id=a", "--mkfs", "--monmap", lab.folder / "monmap")
    for daemon in ["mon", "mgr"]:
        on("s0", f"ceph-{daemon}", "--id=a")
    for host in lab.servers:
        disk = str(uuid.uuid4())
        number = admin("osd", "new", disk)
        (lab.folder / f"osd.{number}").mkdir()
        on(host, "ceph-osd", "--id", number, "--mkfs", "--osd-uuid", disk)
        on(host, "ceph-osd", "--id", number)
    for pool in ["names", "blocks"]:
        admin("osd", "pool", "create", pool, 32)
    admin("fs", "new", "bench", "names", "blocks")
    on("s0", "ceph-mds", "--id=a")
    wait_until(lambda: "active" in admin("mds", "stat"), 120)
    for mount in lab.mounts:
        on(mount.name, "ceph-fuse", mount)


SYSTEMS: dict[str, Start] = {"ringfs": Ring, "gluster": gluster, "moosefs": moosefs, "ceph": ceph}


def compare(measure: Callable[[Start], list[Figure]]) -> None:
    """Prints the medians, and the ratio of ringfs to the best of the others."""
    names = ["ringfs", *(os.environ.get("RINGFS_PEERS", "").split() or list(SYSTEMS)[1:])]

    def measure_one(name: str) -> list[Figure]:
        figures = measure(SYSTEMS[name])
        print(f"{name}:", *(f"{figure:.0f}" for _, _, figure in figures), flush=True)
        return figures

    # In turns, so that a slow spell of the machine meets them all.
    rounds = [[measure_one(name) for name in names] for _ in range(ROUNDS)]
    print(f"{'workload':18}{'unit':8}{''.join(f'{name:>9}' for name in names)}{'ratio':>7}  ratio by round")
    for row, (workload, unit, _) in enumerate(rounds[0][0]):
        by_round = [[figures[row][2] for figures in columns] for columns in rounds]
        ratios = " ".join(f"{ours / max(theirs):.2f}" for ours, *theirs in by_round)
        medians = [median(column) for column in zip(*by_round)]
        columns = "".join(f"{figure:9.0f}" for figure in medians)
        print(f"{workload:18}{unit:8}{columns}{medians[0] / max(medians[1:]):7.2f}  {ratios}", flush=True)
