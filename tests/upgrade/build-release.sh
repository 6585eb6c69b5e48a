#!/bin/bash
# Prints the path of the `ringfs` of the first release, and builds it from the history if it is not
# in the cache. Exits 3 where the history lacks it.
set -euo pipefail
cd "$(dirname "$(realpath "$0")")/../.."
# shellcheck source=packaging/tools.sh
source packaging/tools.sh

commit=00edfa4cba726a2a3cc56b070731c74bbeaef87b
program=$RINGFS_CACHE/releases/$commit/ringfs

mkdir -p "${program%/*}"
exec {lock}<"${program%/*}"
flock "$lock"
if [[ ! -x $program ]]; then
  if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "The upgrade tests DID NOT RUN: they build commit ${commit:0:7}, which this checkout's" \
      "history lacks. In a shallow clone, run 'git fetch --unshallow'." >&2
    exit 3
  fi
  echo "Building commit ${commit:0:7} for the upgrade tests, once." >&2
  work=$(mktemp -d "$program.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  git archive "$commit" | tar -x -C "$work"
  CARGO_INCREMENTAL=0 cargo build --quiet --locked --manifest-path "$work/Cargo.toml" \
    --target-dir "$work/target" >&2
  mv "$work/target/debug/ringfs" "$program"
fi
echo "$program"
