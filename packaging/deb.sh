#!/bin/bash
# Builds the Debian package for this machine's architecture, and prints its path. Needs dpkg-dev.
#
#   packaging/deb.sh            compiles the programs first
#   packaging/deb.sh DIR        takes them from DIR
set -euo pipefail
umask 022

target=$(realpath -m "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}")
programs=$(realpath -m "${1:-$target/release}")
cd "$(dirname "$0")/.."
if (($# == 0)); then
    cargo build --release --locked --target-dir "$target"
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/coffer
share=$root/usr/share
mkdir -p "$root/DEBIAN" "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}

for name in coffer coffer-server; do
    program=$root/usr/bin/$name
    install -D --strip "$programs/$name" "$program"
    "$program" man "$share/man/man1"
    "$program" completions bash >"$share/bash-completion/completions/$name"
    "$program" completions zsh >"$share/zsh/vendor-completions/_$name"
    "$program" completions fish >"$share/fish/vendor_completions.d/$name.fish"
done
gzip -9n "$share"/man/man1/*

install -Dm644 -t "$root/lib/systemd/system" config/examples/*.service config/examples/*.timer
install -Dm644 -t "$root/etc/coffer" config/examples/server.toml
install -Dm644 -t "$share/doc/coffer" README.md
install -Dm644 -t "$share/doc/coffer/docs" docs/*
install -Dm644 -t "$share/doc/coffer/examples" config/examples/* tests/reader/{read_coffer.py,requirements.txt}
sed -Ei 's#\]\((\.\./)?(config/examples|tests/reader)/#](\1examples/#g' "$share"/doc/coffer/{README.md,docs/*.md}
cat LICENSE-MIT LICENSE-APACHE >"$share/doc/coffer/copyright"

install -t "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
echo /etc/coffer/server.toml >"$root/DEBIAN/conffiles"
(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
# dpkg-shlibdeps runs only in something that looks like a source package.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root"/usr/bin/*)
version=$("$programs/coffer" --version)
version=${version#coffer }
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<EOF
Package: coffer
Version: ${version/-/\~}
Architecture: $architecture
Maintainer: The coffer project
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, passwd
Recommends: ca-certificates
Suggests: fuse3
Section: utils
Priority: optional
Description: encrypted, deduplicating backups
 The agent, coffer, backs up to a directory, a bucket or a server.
 The server, coffer-server, stores the backups of many machines and holds no key.
EOF

package=$target/coffer_${version}_$architecture.deb
mkdir -p "$target"
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
