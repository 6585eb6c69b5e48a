#!/bin/bash
# Installs what the tests lack, and runs them all. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$(realpath "$0")")"
# shellcheck source=packaging/tools.sh
source packaging/tools.sh

need_cargo
need_packages fusermount3:fuse3 fio ip:iproute2 nft:nftables mkfs.ext4:e2fsprogs \
  rsync sqlite3 setfacl:acl setfattr:attr git tar python3 setpriv:util-linux dpkg-deb:dpkg \
  strip:binutils pgrep:procps flock:util-linux chrt:util-linux
need_promtool
need_crates pjdfstest@0.2.2 fsx@0.3.2
# Now, so that the build does not starve running tests. With no history, the tests say so.
# Most of its dependencies are ours too, so the two builds share them.
CARGO_BUILD_BUILD_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}") \
  tests/upgrade/build-release.sh >/dev/null || (($? == 3))

[[ -e /dev/fuse ]] || as_root modprobe fuse ||
  die "/dev/fuse is missing: load the fuse module, or give the container that device"

# The tests mount, change users and make network namespaces. Only they run as root, not the build.
if ((EUID != 0)); then
  host=$(rustc -vV | sed -n 's/^host: //p' | tr a-z- A-Z_)
  export "CARGO_TARGET_${host}_RUNNER=$PWD/packaging/run-as-root.sh"
fi

# Most tests run a cluster of their own. More at once would starve the servers of a small machine.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-3}
test=(cargo test --workspace --locked --no-fail-fast)
(($# == 0)) || exec "${test[@]}" "$@"

# The simulations keep their own time, so they can make do with what the others leave idle.
simulated=() real=(--lib --bins)
for path in tests/*.rs tests/*/main.rs; do
  suite=$(basename "${path%/main.rs}" .rs)
  if [[ $suite == *simulation ]]; then simulated+=(--test "$suite"); else real+=(--test "$suite"); fi
done
"${test[@]}" --no-run
output=$(mktemp)
chrt --idle 0 "${test[@]}" "${simulated[@]}" &>"$output" &
simulations=$!
trap 'kill "$simulations" 2>/dev/null || true; rm "$output"' EXIT
status=0
"${test[@]}" "${real[@]}" || status=$?
wait "$simulations" || status=$?
cat "$output"
"${test[@]}" --doc || status=$?
exit "$status"
