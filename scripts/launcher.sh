#!/bin/sh
# Starts the plugin for Vault, which gives its plugins GODEBUG=x509sha1=1: a program
# built with Go 1.27 or later stops at that. Install it as <the binary's name>-launcher,
# and register it with the binary's SHA-256 as its argument.
set -eu

# The server quotes the first line of output to its caller, and logs a line with this prefix.
fail() {
	echo "[ERROR] the plugin cannot start: $*" >&2
	echo "the plugin cannot start: $*"
	exit 1
}

binary=${0%-launcher}
[ "$binary" != "$0" ] || fail "name the launcher after the binary, with -launcher at the end"
[ $# -ge 1 ] || fail "register the launcher with the binary's SHA-256 as its argument"
[ -x "$binary" ] || fail "there is no program at $binary"

# The server has checked only this file.
sum=$(if command -v sha256sum >/dev/null; then sha256sum; else shasum -a 256; fi <"$binary") || fail "the launcher needs sha256sum or shasum"
[ "${sum%% *}" = "$1" ] || fail "$binary does not have the registered SHA-256 $1"
shift

GODEBUG=$(printf '%s\n' "${GODEBUG-}" | sed 's/x509sha1=1//g')
export GODEBUG
exec "$binary" "$@"
