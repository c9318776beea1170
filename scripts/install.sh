#!/bin/sh
# Installs or upgrades the Keepit secrets engine. Running it again changes nothing.
set -eu

# It reads the CLI's answers, whatever format its user prefers.
export VAULT_FORMAT=table BAO_FORMAT=table

name=vault-plugin-secrets-keepit

usage() {
	cat <<EOF
usage: $0 PLUGIN_DIR [MOUNT_PATH]

Copies the plugin into PLUGIN_DIR, the server's plugin_directory, registers it,
and mounts it at MOUNT_PATH (keepit by default) or moves that mount to this version.
If this version does not start, the mount goes back to the one that it ran.
If the server pins another version, it only registers this one. It never moves a pin.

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

# Vault before 1.16 gives its plugins this setting, which a build with Go 1.27 or later
# refuses. A server that hides its version may be one of those.
needs_launcher() {
	case $("$cli" status | awk '$1 == "Version" { print $2 }') in
	'' | n/a | 0.* | 1.?.* | 1.1[0-5].*) ! GODEBUG=x509sha1=1 "$binary" --version >/dev/null 2>&1 ;;
	*) return 1 ;;
	esac
}

register() {
	"$cli" plugin register "$@" -version="$version" secret "$name" || fail "$version was not registered, and no mount was changed; the cause is above"
}

# running prints the version that answers for the mount, or nothing.
running() {
	field "$mount/status" version 2>/dev/null || true
}

# tune sets the mount's version, unless a pin does.
tune() {
	[ -n "$pin" ] || "$cli" secrets tune -plugin-version="$1" "$mount"
}

# reload returns 0 if the mount then runs a version, 1 if that did not start, and 2 if the server did not try it.
# In today's Vault "plugin reload -mounts" asks for a path that is not there. The scope is for Vault Enterprise's standbys.
reload() {
	if answer=$("$cli" write sys/plugins/reload/backend scope=global mounts="$mount/" 2>&1); then
		[ "$(running)" = "$1" ]
	else
		printf '%s\n' "$answer" >&2
		case $answer in
		*'cannot reload plugin'*) return 1 ;;
		*) return 2 ;;
		esac
	fi
}

# upgrade moves the mount from one version to this one, or else leaves it on that.
upgrade() {
	tune "$version" || fail "$mount/ could not be tuned to $version, and is unchanged; the cause is above$pin_advice"
	[ -n "$answering" ] || reload_standbys # They may be without a plugin too; see go_back.
	reload "$version" || case $? in
	1) go_back "$1" ;;
	*)
		tune "$1" || fail "$mount/ could not be reloaded, nor tuned back to $1, so it tries $version at its next reload; the causes are above"
		fail "$mount/ could not be reloaded, so $version was not tried; the cause is above"
		;;
	esac
	[ -z "$answering" ] || reload_standbys
}

go_back() {
	[ "$1" != "$version" ] || fail "$version did not start, and $mount/ has no other version to go back to; see the server's log"
	[ -z "$pin" ] || fail "$version did not start, and the pin holds $mount/ on it; see the server's log. To go back, run:
  $cli_name write $pin_path version=$1
  $cli_name write sys/plugins/reload/backend scope=global mounts=$mount/"
	tune "$1" || fail "$version did not start, and $mount/ could not be tuned back to $1; the causes are above"
	# A standby of OpenBao 2.6.2 that could not start the plugin crashes at the mount's next write, so they go first.
	reload_standbys
	reload "$1" || fail "$version did not start, and neither did $1 when $mount/ was put back to it; see the server's log"
	fail "$version did not start, so $mount/ is back on $1; the cause is above, or in the server's log"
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
cli_name=${cli##*/}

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

mounts=$("$cli" secrets list) || fail "the server's mounts cannot be listed; check VAULT_ADDR and VAULT_TOKEN"
mounted=$(printf '%s\n' "$mounts" | awk -v path="$mount/" '$1 == path { print $2 }')
[ -z "$mounted" ] || [ "$mounted" = "$name" ] || fail "$mount/ is already a mount of $mounted; give another MOUNT_PATH"

leader=$(openbao_leader)
# A standby of OpenBao would reload only itself, and answer from its own copy of the mount.
[ -z "$leader" ] || export BAO_ADDR="$leader"

# Only status shows which version runs, and a denial must not pass for a plugin that is down.
case $(field "$mount/status" version 2>&1) in
*'Code: 403'*) fail "this token may not read $mount/status, which shows whether the plugin runs; nothing was changed" ;;
esac

# A server without pins answers as one without this pin does.
pin_path=sys/plugins/pins/secret/$name
pin_advice=
if ! pin=$(field "$pin_path" version 2>&1); then
	case $pin in
	*'Code: 403'*) pin_advice="; if that is a pin, let this token read $pin_path" ;;
	esac
	pin=
fi

# Each version has a file of its own, so that mounts of another version keep running.
file=$name-$version
place "$binary" "$file"
if [ "$MLOCK" = true ]; then
	PATH=$PATH:/usr/sbin:/sbin setcap cap_ipc_lock=+ep "$plugin_dir/$file" || fail "MLOCK=true needs Linux, root and the program setcap"
fi
if needs_launcher; then
	launcher=$(dirname "$0")/launcher.sh
	place "$launcher" "$file-launcher"
	register -sha256="$(checksum "$launcher")" -command="$file-launcher" -args="$sum"
else
	register -sha256="$sum" -command="$file"
fi

[ "${pin:-$version}" = "$version" ] || fail "$version is registered, but no mount was changed, as a pin holds every mount of the plugin on $pin.
Move the pin, and then run this again for each mount:
  $cli_name write $pin_path version=$version"

if [ -z "$mounted" ]; then
	# Under a pin the server refuses any version, even the pinned one.
	if [ -n "$pin" ]; then set --; else set -- -plugin-version="$version"; fi
	"$cli" secrets enable -path="$mount" "$@" -seal-wrap "$name" ||
		fail "$mount/ was not mounted; the cause is above, or in the server's log$pin_advice"
else
	answering=$(running)
	if [ "$answering" = "$version" ]; then
		tune "$version" || fail "$mount/ runs $version, but could not be tuned to it; the cause is above$pin_advice"
	else
		previous=${answering:-$(field "sys/mounts/$mount" running_plugin_version)} || fail "sys/mounts/$mount cannot be read, and the mount is unchanged"
		upgrade "${previous:-$version}"
	fi
fi

[ "$(running)" = "$version" ] || fail "$mount/ does not answer as $version; see the server's log"
status=$("$cli" read -format=json "$mount/status") || fail "$mount/status cannot be read; the cause is above"
case $status in
*'seal and unseal'*) fail "$mount/ runs $version but cannot write to its storage, as the plugin could not start when the server was unsealed.
Put the plugin on every node. Then seal and unseal the active node, restart it, or run: $cli_name operator step-down" ;;
esac
echo "$mount/ runs $name $version"
