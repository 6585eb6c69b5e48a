#!/bin/bash
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"
export RINGFS_CLUSTER=cluster/admin.toml

# usage: start NAME [HOST]
start() {
  ${2:+nsenter --net="/run/netns/$2"} "$RINGFS" server "cluster/$1.toml" --data "$1" &
  echo $! >"$1.pid"
}

stop() {
  kill "$(cat "$1.pid")"
  wait "$(cat "$1.pid")"
}

# At depth 1 the file needs every server, and a direct read asks them.
check() {
  "$RINGFS" status --wait-healthy 60
  dd if=files/copy iflag=direct bs=1M | cmp original
  head -c 6M /dev/urandom | tee original >files/copy
  sync files/copy
}

make_hosts 2
echo '192.0.2.1 moving' >/etc/hosts
ip address add 2001:db8::100/64 dev switch nodad
ip -netns host1 address add 2001:db8::1/64 dev eth0 nodad
ip -netns host2 address add 2001:db8::2/64 dev eth0 nodad
"$RINGFS" init cluster --server named=moving:7400 --server 'six=[2001:db8::100]:7400' \
  --server four=192.0.2.100:7400
start named host1
start six
start four
mkdir files
"$RINGFS" mount cluster/client.toml files --mirror-depth 1 -o timeout=30s
head -c 6M /dev/urandom | tee original >files/copy
check

# The name stays, and leads elsewhere.
stop named
echo '192.0.2.2 moving' >/etc/hosts
start named host2
check

for move in 'four=[2001:db8::1]:7401' six=192.0.2.1:7402; do
  name=${move%=*}
  stop "$name"
  sed -i "s/^address = .*/address = \"${move#*=}\"/" "cluster/$name.toml"
  start "$name" host1
  check
  "$RINGFS" status | grep -F "${move#*=}"
done
check
