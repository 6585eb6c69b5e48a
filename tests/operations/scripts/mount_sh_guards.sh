#!/bin/bash
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"
script=$SOURCE/mount.sh

refuses 'takes a number' "$script" --mirror-depth 0 a
refuses 'needs 6 servers' "$script" --mirror-depth 6 a
refuses 'unknown argument' "$script" --fast a
refuses 'would hide' "$script" --data a/data a
refuses 'started nothing' "$script" --stop a
refuses 'something else is mounted' "$script" /run
[[ -z $(ls -A) ]]

# Two clusters side by side, one of them with two mounts.
"$script" --servers 1 --data one a
"$script" --data one b
"$script" --servers 1 --data two c
refuses 'has 1 servers' "$script" --servers 2 a
refuses 'something else is mounted' "$script" --data two a
"$script" --stop a
echo kept >b/file
"$script" --stop b
[[ $(processes server) == "$(cat two/s1.pid)" ]]

# As after a reboot, when another process has taken the id.
cp two/s1.pid one/s1.pid
"$script" --stop b
echo served >c/file
sync c/file

# No file that the script writes may lead to credentials.
cp one/cluster/admin.toml admin.copy
ln -sf cluster/admin.toml one/s1.pid
refuses 'holds a private key' "$script" b
cmp one/cluster/admin.toml admin.copy
rm one/s1.pid

# A server that cannot start says why.
sed -i '1a memroy = "1G"' one/cluster/s1.toml
refuses 's1.toml:2:' "$script" b
