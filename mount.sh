#!/bin/bash
# Builds ringfs, starts a cluster on loopback or resumes it, and mounts it.
set -euo pipefail

usage() {
  cat <<END
usage: $0 [--servers 5] [--mirror-depth 2] [--data DIR] MOUNTPOINT
       $0 --stop MOUNTPOINT

Run it again to restart whatever has died. --stop keeps the data.
Each mount point has a cluster of its own under $home,
unless --data names another. RINGFS=BINARY skips the build.
END
}

die() {
  echo "mount.sh: $*" >&2
  exit 1
}

parse_arguments() {
  while (($#)); do
    case $1 in
      --servers=* | --mirror-depth=* | --data=*) set -- "${1%%=*}" "${1#*=}" "${@:2}"; continue ;;
      --servers | --mirror-depth)
        [[ ${2-} =~ ^[1-9][0-9]{0,2}$ ]] || die "$1 takes a number from 1 to 999, not '${2-}'"
        if [[ $1 == --servers ]]; then servers=$2; else depth=$2; fi
        shift ;;
      --data)
        [[ -n ${2-} ]] || die "--data takes a folder"
        data=$(realpath -m -- "$2")
        shift ;;
      --stop) action=stop ;;
      -h | --help) usage; exit ;;
      -* | '') die "unknown argument '$1': see --help" ;;
      *)
        [[ -z $mountpoint ]] || die "give one mount point: see --help"
        mountpoint=$(realpath -m -- "$1") ;;
    esac
    shift
  done
  [[ -n $mountpoint ]] || { usage >&2; exit 2; }
}

# A link for each mount point remembers its data folder, since --stop is not told.
find_data() {
  local name
  name=${mountpoint##*/}
  name=${name:0:40}-$(printf %s "$mountpoint" | sha256sum | cut -c1-12)
  link=$home/mounts/$name
  remembered=$(readlink -- "$link" || true)
  data=${data:-${remembered:-$home/clusters/$name}}
  record=$data/$name.mountpoint
  [[ $data/ != "$mountpoint"/* ]] || die "the mount would hide $data: give another --data"
}

# Two runs on one cluster take turns. No daemon may inherit descriptor 9.
lock_data() {
  exec 9<"$data"
  flock 9
}

# The source and the type of what is mounted there. The type is fuse or fuse.ringfs.
mounted_on() { findmnt --noheadings --raw --output SOURCE,FSTYPE --mountpoint "$1" | tail -n 1 || true; }
is_mounted() { [[ $(mounted_on "$1") == *@("ringfs fuse"|"/client.toml fuse"|fuse.ringfs) ]]; }

require_fuse() {
  local install
  if ! command -v fusermount3 >/dev/null; then
    if command -v apt-get >/dev/null; then
      install='apt-get update -qq && apt-get install -y fuse3'
    elif command -v dnf >/dev/null; then
      install='dnf install -y fuse3'
    elif command -v pacman >/dev/null; then
      install='pacman -S --noconfirm fuse3'
    else
      die "FUSE is missing: install your distribution's fuse3 package"
    fi
    as_root sh -c "$install" || die "FUSE is missing: run  sudo sh -c '$install'"
  fi
  [[ -e /dev/fuse ]] || as_root modprobe fuse || true
  [[ -e /dev/fuse ]] ||
    die "/dev/fuse is missing: run  sudo modprobe fuse  (a container needs --device /dev/fuse)"
  [[ -w /dev/fuse ]] || die "you may not open /dev/fuse: run  sudo chmod 666 /dev/fuse"
}

as_root() {
  if ((EUID == 0)); then "$@"; else sudo -n "$@" 2>/dev/null; fi
}

build() {
  if [[ -z ${RINGFS-} ]]; then
    local source
    source=$(dirname -- "$(realpath -- "$0")")
    PATH=$PATH:$HOME/.cargo/bin
    command -v cargo >/dev/null || die "cargo is missing: install Rust from https://rustup.rs"
    RINGFS=$(realpath -m -- "${CARGO_TARGET_DIR:-$source/target}")
    (cd "$source" && cargo build --release --locked --target-dir "$RINGFS")
    RINGFS+=/release/ringfs
  fi
  ringfs=$(command -v -- "$RINGFS") || die "cannot run $RINGFS: unset RINGFS to build it"
  ringfs=$(realpath -- "$ringfs")
}

# Sets `names` to the cluster's servers, or to those that it will have.
list_servers() {
  local file
  names=()
  for file in "$data"/cluster/*.toml; do
    file=${file##*/}
    [[ $file == admin.toml || $file == client.toml || $file == '*.toml' ]] || names+=("${file%.toml}")
  done
  ((${#names[@]})) || mapfile -t names < <(seq -f 's%g' "${servers:-5}")
}

make_cluster() {
  # Below the ports that the kernel hands out, so that they are still free after a reboot.
  local name port=$((20000 + RANDOM % 10000)) flags=()
  for name in "${names[@]}"; do
    while grep -qs ":$(printf %04X "$port") " /proc/net/udp /proc/net/udp6; do ((port++)); done
    flags+=(--server "$name=127.0.0.1:$((port++))")
  done
  # Renamed when whole, so that an interrupted run leaves no half of a cluster.
  local draft
  draft=$(mktemp -d -- "$data/cluster.XXXXXX")
  "$ringfs" init "$draft" "${flags[@]}" >/dev/null || { rm -rf -- "$draft"; exit 1; }
  mv -T -- "$draft" "$data/cluster"
}

# The shell writes these files itself, so ringfs cannot check them.
spare_credentials() {
  local file
  for file; do
    [[ ! -f $file ]] || ! grep -qs -- '^-----.*PRIVATE KEY-----' <(head -c 1M -- "$file") ||
      die "$file holds a private key, and would be written to: move it away"
  done
}

# Prints a server's process id if it runs. Ids are reused, so its arguments must match too.
running() {
  local pid
  pid=$(cat -- "$data/$1.pid" 2>/dev/null) &&
    grep -qszxF -- "$data/cluster/$1.toml" "/proc/$pid/cmdline" && echo "$pid"
}

start_servers() {
  local name
  for name in "${names[@]}"; do
    running "$name" >/dev/null && continue
    setsid env -C / "$ringfs" server "$data/cluster/$name.toml" --data "$data/$name" \
      </dev/null >>"$data/$name.log" 2>&1 9<&- &
    echo $! >"$data/$name.pid"
    started+=("$name")
  done
}

stop_servers() {
  local name pid signal
  for signal in TERM CONT; do
    for name; do
      if pid=$(running "$name"); then kill -s "$signal" "$pid" 2>/dev/null || true; fi
    done
  done
  # A handover takes a moment. Whatever was acknowledged is on disk, so a kill loses nothing.
  local deadline=$((SECONDS + 15))
  for name; do
    while pid=$(running "$name"); do
      ((SECONDS < deadline)) || kill -s KILL "$pid" 2>/dev/null || true
      sleep 0.05
    done
    rm -f -- "$data/$name.pid"
  done
}

wait_for_cluster() {
  local name deadline=$((SECONDS + 60))
  until "$ringfs" status --cluster "$data/cluster/admin.toml" --wait-healthy 1 &>/dev/null; do
    for name in "${started[@]}"; do
      running "$name" >/dev/null || die "server $name did not start: $(tail -n 1 -- "$data/$name.log")"
    done
    if ((SECONDS > deadline)); then
      echo "mount.sh: note: the cluster is not healthy yet; its status says why" >&2
      return
    fi
  done
}

mount_cluster() {
  if is_mounted "$mountpoint"; then
    if stat --file-system -- "$mountpoint" &>/dev/null; then
      [[ -z $depth ]] || echo "mount.sh: note: already mounted; a new depth needs --stop first" >&2
      return
    fi
    fusermount3 -uz -- "$mountpoint"
  fi
  # The client inherits this lock, which tells --stop when it has ended.
  {
    flock --shared 8
    "$ringfs" mount "$data/cluster/client.toml" "$mountpoint" --log "$data/client.log" \
      ${depth:+--mirror-depth "$depth"} 9<&-
  } 8<"$record"
}

start() {
  local occupant
  occupant=$(mounted_on "$mountpoint")
  if [[ -n $occupant ]] && ! { is_mounted "$mountpoint" && [[ $remembered == "$data" ]]; }; then
    die "something else is mounted on $mountpoint: unmount it, or give another mount point"
  fi
  list_servers
  [[ ${servers:-${#names[@]}} == "${#names[@]}" ]] ||
    die "the cluster in $data has ${#names[@]} servers: drop --servers, or give another --data"
  ((${depth:-1} <= ${#names[@]})) ||
    die "depth $depth needs $depth servers, not ${#names[@]}: lower --mirror-depth or raise --servers"
  require_fuse
  build
  [[ -n $occupant ]] || mkdir -p -- "$mountpoint"
  mkdir -p -- "$data" "$home/mounts"
  lock_data
  spare_credentials "$link" "$record" "$data"/*.pid "$data"/*.log
  [[ -d $data/cluster ]] || make_cluster
  ln -sfn -- "$data" "$link"
  printf %s "$mountpoint" >"$record"

  trap 'stop_servers "${started[@]}"' EXIT
  start_servers
  wait_for_cluster
  mount_cluster
  trap - EXIT

  printf 'Mounted %s on %d servers. Their data and logs are in %s.\n' "$mountpoint" "${#names[@]}" "$data"
  printf '  look at it:     %q status --cluster %q\n' "$ringfs" "$data/cluster/admin.toml"
  printf '  kill a server:  kill -9 %s\n' "$(running "${names[0]}")"
  printf '  bring it back:  %q %q\n' "$0" "$mountpoint"
  printf '  stop:           %q --stop %q\n' "$0" "$mountpoint"
}

stop() {
  local other
  [[ -d $data/cluster ]] || die "this script has started nothing for $mountpoint: check the path"
  lock_data
  if is_mounted "$mountpoint"; then
    fusermount3 -u -- "$mountpoint" || die "cannot unmount $mountpoint: end the programs that use it"
  fi
  # An unmounted client still sends its last changes, for up to its timeout of 60 s.
  flock --wait 70 "$record" true || die "the client has not ended: see $data/client.log, and try again"
  rm -f -- "$record"
  for other in "$data"/*.mountpoint; do
    if [[ -e $other ]] && is_mounted "$(<"$other")"; then
      echo "Unmounted. The servers keep running for $(<"$other")."
      return
    fi
  done
  list_servers
  stop_servers "${names[@]}"
  echo "Stopped. The data stays in $data."
}

home=${XDG_DATA_HOME:-$HOME/.local/share}/ringfs
action=start servers='' depth='' data='' mountpoint='' started=()
parse_arguments "$@"
find_data
if [[ $action == stop ]]; then stop; else start; fi
