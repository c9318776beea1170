#!/bin/sh
# Installs or upgrades the Keepit secrets engine. Running it again changes nothing.
set -eu

name=vault-plugin-secrets-keepit

usage() {
	cat <<EOF
usage: $0 PLUGIN_DIR [MOUNT_PATH]

Copies the plugin into PLUGIN_DIR, the server's plugin_directory, registers it,
and mounts it at MOUNT_PATH (keepit by default) or moves that mount to this version.
If this version does not start, the mount goes back to the one that it ran.

  VAULT_ADDR, VAULT_TOKEN  the server, as for the CLI
  VAULT_BIN                the CLI (default: vault or bao on PATH)
  PLUGIN_BIN               the plugin (default: bin/$name beside this script's folder)
  MLOCK=true               let the plugin lock its memory, for a Vault that uses mlock;
                           this runs setcap, which needs root
  RELOAD_STANDBYS=false    leave OpenBao's standbys as they are, to restart them yourself
EOF
}

fail() {
	echo "install.sh: $*" >&2
	exit 1
}

checksum() {
	if command -v sha256sum >/dev/null; then sha256sum; else shasum -a 256; fi <"$1" | cut -d ' ' -f 1
}

# place copies a program into the plugin directory, unless it is there.
place() {
	if [ ! -f "$plugin_dir/$2" ]; then
		cp "$1" "$plugin_dir/.$2"
		chmod 755 "$plugin_dir/.$2"
		mv "$plugin_dir/.$2" "$plugin_dir/$2"
	elif [ "$(checksum "$plugin_dir/$2")" != "$(checksum "$1")" ]; then
		fail "$plugin_dir/$2 is another build of $version, which mounts may be running; give this one its own version, as in make build VERSION=$version-1"
	fi
}

is_openbao() {
	"$cli" version | grep -q '^OpenBao'
}

field() {
	"$cli" read -field="$2" "$1"
}

# openbao_leader prints the active node's address, if the server is a cluster of OpenBao.
openbao_leader() {
	if is_openbao && [ "$(field sys/leader ha_enabled)" != false ]; then field sys/leader leader_address; fi
}

# OpenBao's standbys run the plugin too. They take no notice of a new plugin version
# or of a global reload, but load the mount anew when the text of its option "version"
# changes. That has to be the number 1 or 2, so each change is one more leading zero.
reload_standbys() {
	[ -n "$leader" ] || return 0
	if [ "$RELOAD_STANDBYS" = true ] && entry=$("$cli" read -format=json "sys/mounts/$mount"); then
		option=$(printf '%s\n' "$entry" | sed -n 's/.*"version": *"\([0-9]*\)".*/0\1/p')
		"$cli" secrets tune -options=version="${option:-1}" "$mount" >/dev/null && return
	fi
	echo "install.sh: the standbys may still run another version; restart them one by one" >&2
}

# move_to makes the mount run a registered version. The scope is for Vault Enterprise's standbys.
move_to() {
	"$cli" secrets tune -plugin-version="$1" "$mount" &&
		"$cli" plugin reload -scope=global -mounts="$mount/" &&
		[ "$(field "$mount/status" version)" = "$1" ]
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

for setting in "MLOCK=${MLOCK:=false}" "RELOAD_STANDBYS=${RELOAD_STANDBYS:=true}"; do
	case ${setting#*=} in
	true | false) ;;
	*) fail "${setting%%=*} must be true or false, not ${setting#*=}" ;;
	esac
done
[ -d "$plugin_dir" ] || fail "$plugin_dir is not a folder; give the server's plugin_directory"
[ -x "$binary" ] || fail "there is no plugin at $binary; run make build, or set PLUGIN_BIN"
version=$("$binary" --version) || fail "$binary does not run here; take the archive for this system"
version=${version##* }
sum=$(checksum "$binary")

mounts=$("$cli" secrets list -format=table) || fail "the server's mounts cannot be listed; check VAULT_ADDR and VAULT_TOKEN"
mounted=$(printf '%s\n' "$mounts" | awk -v path="$mount/" '$1 == path { print $2 }')
[ -z "$mounted" ] || [ "$mounted" = "$name" ] || fail "$mount/ is already a mount of $mounted; give another MOUNT_PATH"

leader=$(openbao_leader)
# A standby of OpenBao would reload only itself, and answer from its own copy of the mount.
[ -z "$leader" ] || export BAO_ADDR="$leader"

# Each version has a file of its own, so that mounts of another version keep running.
file=$name-$version
place "$binary" "$file"
if [ "$MLOCK" = true ]; then
	PATH=$PATH:/usr/sbin:/sbin setcap cap_ipc_lock=+ep "$plugin_dir/$file" || fail "MLOCK=true needs Linux, root and the program setcap"
fi
# Vault gives its plugins this setting, which a build with Go 1.27 or later refuses.
if is_openbao || GODEBUG=x509sha1=1 "$binary" --version >/dev/null 2>&1; then
	"$cli" plugin register -sha256="$sum" -command="$file" -version="$version" secret "$name"
else
	launcher=$(dirname "$0")/launcher.sh
	place "$launcher" "$file-launcher"
	"$cli" plugin register -sha256="$(checksum "$launcher")" -command="$file-launcher" -args="$sum" -version="$version" secret "$name"
fi

if [ -z "$mounted" ]; then
	"$cli" secrets enable -path="$mount" -plugin-version="$version" -seal-wrap "$name" ||
		fail "$mount/ was not mounted; the cause is above, or in the server's log"
	running=$(field "$mount/status" version)
	[ "$running" = "$version" ] || fail "$mount/ runs $running and not $version; see the server's log"
else
	running=$(field "$mount/status" version 2>/dev/null) || running=
	if [ "$running" = "$version" ]; then
		"$cli" secrets tune -plugin-version="$version" "$mount"
	else
		previous=${running:-$(field "sys/mounts/$mount" running_plugin_version)}
		if ! move_to "$version"; then
			[ "${previous:-$version}" != "$version" ] || fail "$version did not start, and $mount/ has no other version to go back to; see the server's log"
			move_to "$previous" || fail "$version did not start, and $mount/ could not be put back to $previous; see the server's log"
			reload_standbys
			fail "$version did not start, so $mount/ is back on $previous; the cause is above, or in the server's log"
		fi
		reload_standbys
	fi
fi
echo "$mount/ runs $name $version"
