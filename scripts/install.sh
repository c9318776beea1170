#!/bin/sh
# Installs or upgrades the Keepit secrets engine. Running it again changes nothing.
set -eu

name=vault-plugin-secrets-keepit

usage() {
	cat <<EOF
usage: $0 PLUGIN_DIR [MOUNT_PATH]

Copies the plugin into PLUGIN_DIR, the server's plugin_directory, registers it,
and mounts it at MOUNT_PATH (keepit by default) or moves that mount to this version.

  VAULT_ADDR, VAULT_TOKEN  the server, as for the CLI
  VAULT_BIN                the CLI (default: vault or bao on PATH)
  PLUGIN_BIN               the plugin (default: bin/$name beside this script's folder)
EOF
}

fail() {
	echo "install.sh: $*" >&2
	exit 1
}

checksum() {
	if command -v sha256sum >/dev/null; then sha256sum; else shasum -a 256; fi <"$1" | cut -d ' ' -f 1
}

case ${1-} in
-h | --help) usage && exit 0 ;;
'' | -*) usage >&2 && exit 2 ;;
esac
[ $# -le 2 ] || { usage >&2 && exit 2; }

plugin_dir=$1
mount=${2:-keepit}
mount=${mount#/}
mount=${mount%/}
binary=${PLUGIN_BIN:-$(dirname "$0")/../bin/$name}
cli=${VAULT_BIN:-$(command -v vault || command -v bao)} || fail "there is no vault or bao on PATH; set VAULT_BIN"

[ -d "$plugin_dir" ] || fail "$plugin_dir is not a folder; give the server's plugin_directory"
[ -x "$binary" ] || fail "there is no plugin at $binary; run make build, or set PLUGIN_BIN"
version=$("$binary" --version) || fail "$binary does not run here; take the archive for this system"
version=${version##* }
sum=$(checksum "$binary")

mounts=$("$cli" secrets list -format=table) || fail "the server's mounts cannot be listed; check VAULT_ADDR and VAULT_TOKEN"
mounted=$(printf '%s\n' "$mounts" | awk -v path="$mount/" '$1 == path { print $2 }')
[ -z "$mounted" ] || [ "$mounted" = "$name" ] || fail "$mount/ is already a mount of $mounted; give another MOUNT_PATH"

# Each version has a file of its own, so that mounts of another version keep running.
file=$name-$version
if [ ! -f "$plugin_dir/$file" ]; then
	cp "$binary" "$plugin_dir/.$file"
	chmod 755 "$plugin_dir/.$file"
	mv "$plugin_dir/.$file" "$plugin_dir/$file"
elif [ "$(checksum "$plugin_dir/$file")" != "$sum" ]; then
	fail "$plugin_dir/$file is another build of $version, which mounts may be running; give this one its own version, as in make build VERSION=$version-1"
fi
"$cli" plugin register -sha256="$sum" -command="$file" -version="$version" secret "$name"

if [ -z "$mounted" ]; then
	"$cli" secrets enable -path="$mount" -plugin-version="$version" "$name"
else
	"$cli" secrets tune -plugin-version="$version" "$mount"
	if [ "$("$cli" read -field=version "$mount/status" 2>/dev/null)" != "$version" ]; then
		"$cli" plugin reload -mounts="$mount/"
	fi
fi

running=$("$cli" read -field=version "$mount/status")
[ "$running" = "$version" ] || fail "$mount/ runs $running and not $version; see the server's log"
echo "$mount/ runs $name $version"
