#!/bin/bash
# usage: mount_sh.sh USER
if [[ $(id -un) != "$1" ]]; then
  chown "$1" .
  exec setpriv --reuid "$1" --regid "$(id -g "$1")" --clear-groups bash "$0" "$1"
fi
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"
script=$SOURCE/mount.sh
head -c 5M /dev/urandom >original

"$script" --servers 4 --mirror-depth 3 --data 'my data' 'my files' >advice
cp original 'my files/copy'
sync 'my files/copy'
[[ $(processes server | wc -l) == 4 ]]
[[ $("$RINGFS" depth 'my files/copy') == 3 ]]

# What it prints can be pasted.
follow() { eval "$(sed -n "s/^  $1: *//p" advice)"; }
follow 'look at it' | grep Healthy
victim=$(cat 'my data/s1.pid') bystander=$(cat 'my data/s2.pid')
follow 'kill a server'
wait_until has_ended "$victim"
cmp original 'my files/copy'
follow 'bring it back'
follow 'look at it' | grep Healthy
[[ $(cat 'my data/s2.pid') == "$bystander" ]]

client=$(processes mount)
kill -9 "$client"
wait_until refuses 'not connected' stat --file-system 'my files'
(cd / && "$script" "$HOME/my files/")
cmp original 'my files/copy'

refuses 'end the programs that use it' "$script" --stop 'my files' 3<'my files/copy'
cmp original 'my files/copy'

# Stopping waits for the client to send its last changes.
touch 'my files'/{1..300}
client=$(processes mount)
follow stop
has_ended "$client"
[[ -z $(processes server) && ! -e 'my files/copy' ]]
"$script" 'my files'
cmp original 'my files/copy'
ls 'my files'/{1..300} >/dev/null
