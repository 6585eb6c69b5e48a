#!/bin/bash
# usage: boot.sh SCRIPT [ARGUMENT]...
# The first process in fresh mount, network and process namespaces. It runs SCRIPT.sh there.
set -euo pipefail
(($$ == 1)) || { echo "only the tests may run this, in namespaces of their own" >&2; exit 1; }

export SOURCE=$PWD/source HOME=$PWD/home
mkdir layers "$HOME"
chmod -R a+rX .
mount -t tmpfs layers layers
for folder in /etc /usr /var/lib /mnt /lib /sbin; do
  [[ ! -L $folder ]] || continue
  layer=$PWD/layers/${folder//\//_}
  mkdir -p "$layer"/{upper,work}
  mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" overlay "$folder"
done
# Out of reach of the real machine's systemd and name service.
mount -t tmpfs run /run
# The mode that udev gives it on an ordinary installation.
mknod -m 666 layers/fuse c 10 229
mount --bind layers/fuse /dev/fuse

ip link set lo up
echo 'hosts: files' >/etc/nsswitch.conf
echo '127.0.0.1 localhost' >/etc/hosts
: >/etc/fstab

cd "$HOME"
bash "$SOURCE/scripts/$1.sh" "${@:2}"
