#!/bin/bash
# Writes the stored examples of a new format. Those of a released one are never written again: they stand for
# what people have on their disks. Needs root, setfacl and setfattr.
#
#   tests/stored/make.sh DIRECTORY-OF-THE-PROGRAMS tests/stored/format-N.tar
set -euo pipefail
umask 022

PATH=$(realpath "$1"):$PATH
output=$(realpath "$2")
if [[ -e $output ]]; then
    echo "make.sh: $output exists, and is never to be replaced" >&2
    exit 1
fi
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; rm -rf "$work"' EXIT
cd "$work"
export HOME=$work COFFER_CONFIG=/dev/null COFFER_PASSWORD=$'caf\xc3\xa9 on the corner'

mkdir -p source/{empty,folder,privileged} examples/logins
(
    cd source
    echo hello >text
    : >nothing
    echo latin-1 >$'caf\xe9'
    echo linked >folder/first
    ln folder/first second
    ln -s folder/first symlink
    mkfifo fifo
    truncate -s 2M sparse
    printf middle >>sparse
    truncate -s 4M sparse
    for digit in 0 1 2 3 4; do head -c 1M /dev/zero | tr '\0' $digit; done >chunks
    chmod 750 folder
    mknod privileged/character c 1 3
    mknod privileged/block b 7 200
    echo owned >privileged/owned
    chown 12345:54321 privileged/owned
    setfattr -n user.note -v 'an attribute' privileged/owned
    setfacl -m u:4242:r privileged/owned
    chmod 4755 privileged/owned
    find . -exec touch -h -d @1700000000.123456789 {} +
    touch -d @-86400 nothing
)

backup() {
    coffer -q backup --host example "$@"
}
backup_source() {
    backup source --as-path /example --tag whole --time 2024-02-03T04:05:06Z
}
backup_note() {
    echo "$1" | backup --stdin --stdin-filename note --tag "$1" --compression none --time 2024-01-01T00:00:00Z
}
create() {
    export COFFER_REPOSITORY=$1
    coffer -q init "${@:2}"
}

create examples/gzip --compression gzip
backup_source
backup_note note
coffer -q key export --output examples/full.key
coffer -q key export --write-only --output examples/write-only.key

create examples/zstd --compression zstd
backup_source
coffer -q -r examples/gzip copy --to examples/zstd --tag note

(
    unset COFFER_PASSWORD
    create examples/unencrypted --no-encryption
    backup_source
    backup_note note
)

# A forgotten snapshot that shared a pack with a kept one, a hold, and the tombstone of a killed backup.
create examples/pruned
head -c 50000 /dev/urandom >source/dropped
backup source --as-path /example --tag dropped --time 2023-01-01T00:00:00Z
rm source/dropped
touch -d @1700000000.123456789 source
backup_source
backup_note note
coffer -q hold latest --tag note
coffer -q backup --host example --stdin < <(sleep 20) &
until compgen -G 'examples/pruned/leases/*' >/dev/null; do sleep 0.1; done
kill -KILL $!
sleep 3
coffer -q forget latest --tag dropped
coffer -q prune --max-unused 0% --lease-timeout 1s

coffer seal source/chunks --output examples/gzip.sealed
coffer seal source/chunks --compression zstd --armor --output examples/zstd.armored

server() {
    coffer-server --data examples/server "$@"
}
coffer-server --data examples/server serve --listen 127.0.0.1:0 2>log &
until grep -q 'agents use' log; do sleep 0.1; done
for role in admin append read; do
    server user add $role --repository web --role $role >examples/logins/$role
done
server user add operator --role operator >examples/logins/operator
server quota web 1G
COFFER_LOGIN=$(<examples/logins/admin)
export COFFER_LOGIN
create "$(sed -n 's#^listening on http://#http://admin@#p' log)/web"
backup_source
backup_note note
sleep 2
date --utc +%FT%TZ >examples/before-forget
sleep 2
coffer -q forget latest --tag note
coffer -q prune --max-unused 0%
kill $!
wait $!

# An archive keeps what git would not: times, modes and empty directories.
find examples -path '*/tmp/*' -delete
tar --create --file "$output" --directory examples --sort name --owner 0 --group 0 --numeric-owner .
