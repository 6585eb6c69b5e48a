"""The programs that people run all day, one at a time, on a tree of source files."""

import sqlite3
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import peers
from lab import Lab, run

TREE = Path("/usr/include")
# Longer than any of the filesystems lets the kernel keep a name.
PAUSE_SECONDS = 3
SAVES, COMMITS = 1000, 300
GIT = "git -c safe.directory='*' -c gc.auto=0 -c user.name=Bench -c user.email=bench@example.org"


def seconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def shell(folder: Path, script: str) -> float:
    command = ["bash", "-ec", "-o", "pipefail", script]
    return seconds(lambda: subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True))


def repeated(folder: Path, script: str) -> float:
    shell(folder, script)
    time.sleep(PAUSE_SECONDS)
    return shell(folder, script)


def save_by_rename(folder: Path) -> None:
    for _ in range(SAVES):
        (folder / "draft").write_text("x" * 2000)
        (folder / "draft").replace(folder / "document")


def commit_rows(folder: Path) -> None:
    database = sqlite3.connect(folder / "database", isolation_level=None)
    database.execute("create table rows(number)")
    for number in range(COMMITS):
        database.execute("insert into rows values (?)", [number])
    database.close()


def count_entries(folder: Path, *tests: str) -> int:
    return len(run("find", folder, "-mindepth", 1, *tests, "-printf", "."))


def measure(lab: Lab, is_exact: bool) -> Iterator[peers.Figure]:
    """The second client reads what the first has written, so that no cache can answer a cold row."""
    writer, reader = (mount / "work" for mount in lab.mounts)
    archive, files = lab.folder / "tree.tar", count_entries(TREE, "!", "-type", "d")
    run("tar", "-C", TREE, "-cf", archive, ".")
    (writer / "tree").mkdir(parents=True)
    # tar skips the contents when it writes straight to /dev/null.
    walk, read = "du -s tree", "tar c tree | cat"
    if not is_exact:
        # It gives 1 if a file's times change while it reads.
        read += " || (($? == 1))"
    yield "untar", "files/s", files / shell(writer / "tree", f"tar xf {archive}")
    yield "cold-walk", "files/s", files / shell(reader, walk)
    yield "cold-read", "files/s", files / shell(reader, read)
    yield "warm-walk", "files/s", files / repeated(reader, walk)
    yield "warm-read", "files/s", files / repeated(reader, read)
    yield "git-add", "files/s", files / shell(writer / "tree", f"{GIT} init -q; {GIT} add .; {GIT} commit -qm all")
    yield "warm-git-status", "files/s", files / repeated(writer / "tree", f"{GIT} status")
    yield "save-by-rename", "op/s", SAVES / seconds(lambda: save_by_rename(writer))
    yield "sqlite-commit", "op/s", COMMITS / seconds(lambda: commit_rows(writer))
    yield "remove-tree", "files/s", count_entries(writer / "tree") / shell(writer, "rm -r tree")


def everyday(delay: float = 0) -> None:
    """tar, du, git, SQLite and rm, on ringfs and the three peers: medians of three rounds"""

    def one_round(start: peers.Start) -> list[peers.Figure]:
        with Lab(delay=delay) as lab:
            return list(measure(lab, is_exact=start(lab) is not None))

    peers.compare(one_round)


def everyday_delayed() -> None:
    """the same with 0.5 ms of delay each way between any two hosts"""
    everyday(delay=0.0005)
