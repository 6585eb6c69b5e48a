"""GlusterFS and MooseFS on a lab, with two copies and otherwise their defaults."""

import shutil
import time
from pathlib import Path

from lab import Lab, run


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
