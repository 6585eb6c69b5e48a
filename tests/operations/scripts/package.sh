#!/bin/bash
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"

install_package
[[ $(command -v ringfs) == /usr/bin/ringfs ]]
zgrep -q 'mirror.*depth' /usr/share/man/man8/mount.ringfs.8.gz
grep -q wait-healthy /usr/share/bash-completion/completions/ringfs
grep -q RingfsNoLeader /usr/share/ringfs/alerts.yml
make_hosts 3
run_section docs/operations.md 'Set up a cluster'
rm -r "$SOURCE"

mkdir /mnt/deep /mnt/check
echo '/etc/ringfs/client.toml /mnt/deep ringfs _netdev,mirror_depth=3 0 0' >>/etc/fstab
mount /mnt/deep
echo deep >/mnt/deep/file
[[ $(ringfs depth /mnt/ringfs/file) == 3 ]]

job=(fio --name=job --rw=randwrite --bs=64k --size=16M --verify=crc32c --end_fsync=1)
kill -9 "$(cat /run/s2.pid)"
"${job[@]}" --directory=/mnt/ringfs
mount -t ringfs -o noatime /etc/ringfs/client.toml /mnt/check
"${job[@]}" --directory=/mnt/check --verify_only
mount -o remount,ro /mnt/check
[[ -x /sbin/umount.fuse.ringfs ]]
umount /mnt/check

# What is mounted already is left alone.
mount --all
[[ $(findmnt --list --noheadings --types fuse.ringfs | grep -c '^/mnt/') == 2 ]]
umount /mnt/deep /mnt/ringfs

dpkg --purge --no-triggers --log=/dev/null ringfs
[[ ! -e /usr/bin/ringfs && -e /etc/ringfs/s1.toml && -e /var/lib/ringfs/s1/identity ]]
