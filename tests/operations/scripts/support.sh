# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO failed: $BASH_COMMAND" >&2' ERR

# usage: refuses TEXT COMMAND...
refuses() {
  local said
  ! said=$("${@:2}" 2>&1) && [[ $said == *"$1"* ]] && return
  echo "expected '${*:2}' to fail with '$1'; it said: $said" >&2
  return 1
}

# The test's own deadline ends a wait that never does.
wait_until() { until "$@"; do sleep 0.05; done; }

has_ended() { ! grep -qs . "/proc/$1/cmdline"; }

# The ids of this machine's ringfs processes with the given subcommand.
processes() { pgrep --full "^[^ ]*ringfs $1 " || true; }

# usage: run_section FILE HEADING. Runs that section's commands in this shell.
run_section() {
  local commands
  commands=$(awk -v heading="## $2" '
    /^## / { inside = $0 == heading }
    /^```/ { code = $0 == "```sh"; next }
    inside && code' "$SOURCE/$1")
  [[ -n $commands ]]
  eval "$commands"
}

install_package() {
  dpkg --install --no-triggers --log=/dev/null "$("$SOURCE/packaging/deb.sh" "$HOME")"
}

# usage: make_hosts COUNT. Each has a network stack of its own, on one switch, and shares the disk.
make_hosts() {
  local n
  ip link add switch up type bridge
  ip address add 192.0.2.100/24 dev switch
  for n in $(seq "$1"); do
    ip netns add "host$n"
    ip link add "port$n" up master switch type veth peer name eth0 netns "host$n"
    ip -netns "host$n" address add "192.0.2.$n/24" dev eth0
    ip -netns "host$n" link set eth0 up
    ip -netns "host$n" link set lo up
    echo "192.0.2.$n host$n" >>/etc/hosts
  done
}

# The hosts run neither sshd nor systemd. These three stand in for what the manuals ask of them.
scp() { cp "$1" "$2" "${3#host?:}"; }
ssh() { host=$1 "${@:2}"; }
systemctl() {
  [[ $1 == enable && $2 == --now ]]
  local name=${3#*@} unit=/lib/systemd/system/${3%@*}@.service user credential command
  setting() { sed -n "s/%i/$name/g; s/^$1=//p" "$unit"; }
  user=$(setting User) credential=$(setting LoadCredential)
  install -d -o "$user" "/var/lib/$(setting StateDirectory)"
  install -D -o "$user" -m 400 "${credential#*:}" "/run/credentials/${credential%%:*}"
  command=$(setting ExecStart)
  CREDENTIALS_DIRECTORY=/run/credentials nsenter --net="/run/netns/${host:?}" \
    setpriv --reuid "$user" --regid "$user" --clear-groups sh -c "exec $command" &
  echo $! >"/run/$name.pid"
}
