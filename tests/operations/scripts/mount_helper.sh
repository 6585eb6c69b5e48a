#!/bin/bash
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"

for helper in mount.ringfs mount.fuse.ringfs umount.fuse.ringfs; do ln -s "$RINGFS" "/sbin/$helper"; done
mkdir /mnt/r
"$RINGFS" init cluster --server s1=127.0.0.1:7400 >/dev/null
"$RINGFS" server cluster/s1.toml --data data &
server=$! config=$PWD/cluster/client.toml
# usage: shows OPTION... A leading ! is for one that it must not show.
shows() {
  local option all
  all=,$(findmnt --noheadings --output OPTIONS --mountpoint /mnt/r),
  for option; do
    if [[ $option == '!'* ]]; then [[ $all != *,"${option#!}",* ]]; else [[ $all == *,"$option",* ]]; fi
  done
}

"$RINGFS" status --cluster cluster/admin.toml --wait-healthy 60 >/dev/null
mount -t ringfs "$config" /mnt/r
shows nosuid nodev noatime
mknod /mnt/r/null c 1 3
refuses 'Permission denied' cat /mnt/r/null
umount /mnt/r
mount -t ringfs -o suid,dev,nosuid,lazytime,strictatime "$config" /mnt/r
shows nosuid '!nodev' lazytime '!noatime' '!relatime'
cat /mnt/r/null
umount /mnt/r
refuses '' grep /mnt/r /run/mount/utab

echo "$config /mnt/r ringfs suid,dev,noexec,mirror_depth=1,timeout=2s 0 0" >/etc/fstab
mount /mnt/r
shows '!nosuid' '!nodev' noexec
mount -o remount,ro /mnt/r
shows ro '!nosuid' '!nodev' noexec noatime
refuses 'Read-only' touch /mnt/r/file
mount -o remount,rw,exec,nodev,relatime /mnt/r
shows rw '!nosuid' nodev '!noexec' relatime
echo data >/mnt/r/file
touch -d 2001-01-01 /mnt/r/file
cat /mnt/r/file
[[ $(find /mnt/r/file -atime 0) ]]
refuses 'timeout=5s' mount -o remount,timeout=5s /mnt/r
refuses 'open for writing' mount -o remount,ro /mnt/r 3>/mnt/r/file
refuses busy umount /mnt/r 3</mnt/r/file
shows rw

: >/etc/fstab
mount -o remount,noatime /mnt/r
shows noatime nodev '!nosuid'

# Whatever the client has been told, only root's own words lift the kernel's guards.
mount --internal-only -o remount,bind,nosuid /mnt/r
"$RINGFS" mount "$config" /mnt/r -o remount,rw
shows rw nosuid

# Only a helper that waits can know that the last change has not arrived.
mkdir /mnt/r/busy
touch /mnt/r/busy/{1..20}
kill -STOP "$server"
if touch /mnt/r/busy/last; then refuses 'may be lost' umount /mnt/r; else umount -l /mnt/r; fi
refuses '' findmnt --mountpoint /mnt/r
kill -CONT "$server"

# A dead client's mount goes too.
"$RINGFS" mount "$config" /mnt/r --foreground &
client=$!
wait_until findmnt --mountpoint /mnt/r
kill -9 "$client"
wait "$client" || true
[[ $(umount /mnt/r 2>&1) == *'had died'* ]]

chmod -R a+rX "$HOME"
chmod 600 /dev/fuse
refuses 'cannot open /dev/fuse: Permission denied' \
  setpriv --reuid 65534 --regid 65534 --clear-groups "$RINGFS" mount "$config" /mnt/r
