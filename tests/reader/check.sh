#!/bin/bash
# Restores every snapshot of the stored examples with read_coffer.py and with coffer, and compares the results.
# Needs root, rsync, and the packages in requirements.txt.
#
#   tests/reader/check.sh COFFER
set -euo pipefail

coffer=$(realpath "$1")
here=$(realpath "$(dirname "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
tar -xf "$here/../stored/format-1.tar"
export COFFER_CONFIG=/dev/null

for repository in gzip zstd pruned server/repos/web unencrypted; do
    export COFFER_PASSWORD=$'cafe\xcc\x81 on the corner'
    [[ $repository != unencrypted ]] || unset COFFER_PASSWORD
    ids=$(python3 "$here/read_coffer.py" $repository | cut -d ' ' -f 1)
    listed=$("$coffer" -r $repository --no-cache snapshots --json | grep -oP '"id":"\K\w+')
    diff <(echo "$ids") <(echo "$listed")
    for id in $ids; do
        python3 "$here/read_coffer.py" $repository "$id" by-python
        "$coffer" -q -r $repository --no-cache restore "$id" --target by-coffer
        # coffer leaves the target directory itself as it is.
        rsync -naHAXci --delete --modify-window=-1 by-coffer/ by-python | sed '\# \./$#d' | diff /dev/null -
        rm -r by-python by-coffer
        echo "$repository ${id:0:8}: the same"
    done
done
