#!/bin/bash
# usage: packaging/deb.sh [FOLDER]
# Builds the Debian package into FOLDER (target/debian) and prints its path.
# RINGFS=BINARY packs that binary and skips the build.
set -euo pipefail
umask 022
source=$(dirname "$(dirname "$(realpath "$0")")")
target=$(realpath -m "${CARGO_TARGET_DIR:-$source/target}")
output=$(realpath -m -- "${1:-$target/debian}")

if [[ -z ${RINGFS-} ]]; then
  (cd "$source" && cargo build --release --locked --target-dir "$target")
  RINGFS=$target/release/ringfs
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
binary=$root/usr/bin/ringfs

install -D --strip "$RINGFS" "$binary"
install -d "$root/sbin" "$root/etc/ringfs"
# Once mounted, its type is fuse.ringfs.
for helper in mount.ringfs mount.fuse.ringfs umount.fuse.ringfs; do
  ln -s /usr/bin/ringfs "$root/sbin/$helper"
done
install -Dm644 -t "$root/lib/systemd/system" "$source/packaging/ringfs-server@.service"
install -Dm644 "$source/packaging/sysctl.conf" "$root/usr/lib/sysctl.d/30-ringfs.conf"
install -Dm644 -t "$share/ringfs" "$source/packaging/alerts.yml"
install -D -t "$root/DEBIAN" "$source"/packaging/{postinst,prerm}

"$binary" manual "$work/manual"
gzip -9n "$work"/manual/*.1
install -Dm644 -t "$share/man/man1" "$work"/manual/*.1.gz
install -d "$share/man/man8"
ln -s ../man1/ringfs-mount.1.gz "$share/man/man8/mount.ringfs.8.gz"
install -Dm644 "$work/manual/ringfs.bash" "$share/bash-completion/completions/ringfs"
install -Dm644 -t "$share/zsh/vendor-completions" "$work/manual/_ringfs"
install -Dm644 -t "$share/fish/vendor_completions.d" "$work/manual/ringfs.fish"
install -Dm644 -t "$share/doc/ringfs" "$source/README.md"
cp -r "$source/docs" "$share/doc/ringfs"
cat "$source"/LICENSE-{MIT,APACHE} >"$share/doc/ringfs/copyright"

version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
glibc=$(readelf --version-info "$binary" | grep -o 'GLIBC_[0-9.]\+' | sort -V | tail -n 1)
cat >"$root/DEBIAN/control" <<END
Package: ringfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The ringfs authors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: fuse3, libc6 (>= ${glibc#GLIBC_}), libgcc-s1, passwd
Section: admin
Priority: optional
Description: parallel filesystem that stripes and mirrors files over a ring of servers
 One program is the server, the FUSE client and the administrator's tool.
END

mkdir -p "$output"
package=$output/ringfs_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$package" >/dev/null
echo "$package"
