# shellcheck shell=bash
# Installs what test.sh and .ci/run lack. They source this file.

# Exported, so that tests which run as root find the same one.
export RINGFS_CACHE=${RINGFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ringfs}
tools=$RINGFS_CACHE/tools
PATH=$PATH:$HOME/.cargo/bin:$tools/bin:/usr/sbin:/sbin

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

has() { command -v "$1" >/dev/null; }

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Each argument is COMMAND:PACKAGE, or one word where the two are the same.
need_packages() {
  local wanted missing=()
  for wanted; do
    has "${wanted%:*}" || missing+=("${wanted#*:}")
  done
  ((${#missing[@]})) || return 0
  has apt-get || die "install what Debian calls: ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

need_cargo() {
  has cargo || die "cargo is missing: install Rust from https://rustup.rs"
  need_packages cc:build-essential
}

# Each argument is CRATE@VERSION. A debug build is quick to make, and fast enough.
need_crates() {
  local wanted
  for wanted; do
    has "${wanted%@*}" || CARGO_PROFILE_DEV_DEBUG=false cargo install --locked --debug --root "$tools" "$wanted"
  done
}

# Only the program is unpacked: installing its package would start a Prometheus.
need_promtool() {
  ! has promtool || return 0
  has apt-get || die "install promtool, which comes with Prometheus"
  as_root apt-get update -qq
  local package=prometheus folder
  # Later releases of Debian give it a package of its own.
  [[ -z $(apt-cache madison promtool 2>/dev/null) ]] || package=promtool
  folder=$(mktemp -d)
  (cd "$folder" && apt-get download -qq "$package" && dpkg-deb --extract ./*.deb .)
  install -D -t "$tools/bin" "$folder/usr/bin/promtool"
  rm -r "$folder"
}
