#!/bin/bash
# shellcheck source=tests/operations/scripts/support.sh
source "$SOURCE/scripts/support.sh"

cd "$SOURCE" || exit
run_section README.md 'Try it on one machine'
[[ -z $(processes server) ]]

cd || exit
install_package
make_hosts 5
run_section README.md 'Run it on five hosts'
cp "$SOURCE/README.md" /mnt/ringfs
[[ $(ringfs depth /mnt/ringfs/README.md) == 3 ]]
