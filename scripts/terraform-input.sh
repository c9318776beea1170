#!/bin/sh
# Prints a mount's settings and roles as the input of the Terraform module. It changes nothing.
# shellcheck disable=SC2016 # The dollars in single quotes are jq's.
set -eu

usage() {
	cat <<EOF
usage: $0 [MOUNT] >keepit.auto.tfvars.json

Prints the settings, roles and static roles of the mount (default: keepit) as
variables for examples/terraform/adopt. It prints no credentials.

  VAULT_ADDR, VAULT_TOKEN  the server, as for the CLI
  VAULT_BIN                the CLI (default: vault or bao on PATH)

It needs jq. If it cannot read everything, it prints nothing and exits with 2.
EOF
}

fail() {
	printf 'terraform-input.sh: %s\n' "$*" >&2
	exit 2
}

# fetch saves the answer to a read under a name. The server answers an empty list as if the path were wrong.
fetch() {
	name=$1
	shift
	"$cli" read -format=json "$@" >"$work/$name" 2>"$work/error" && return
	if [ "${2-}" != list=true ] || ! grep -q '^No value found' "$work/error"; then
		fail "$1 cannot be read: $(cat "$work/error")"
	fi
	echo '{}' >"$work/$name"
}

case ${1-} in
-h | --help) usage && exit 0 ;;
-*) usage >&2 && exit 2 ;;
esac
[ $# -le 1 ] || { usage >&2 && exit 2; }
mount=$(printf '%s\n' "${1-keepit}" | sed 's|^/*||; s|/*$||')
[ -n "$mount" ] || fail "the mount's path is empty"
command -v jq >/dev/null || fail "it needs jq on PATH"
cli=${VAULT_BIN:-$(command -v vault || command -v bao)} || fail "there is no vault or bao on PATH; set VAULT_BIN"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 2' HUP INT TERM

fetch mount "sys/mounts/$mount"
type=$(jq -r .data.type "$work/mount")
[ "$type" = vault-plugin-secrets-keepit ] ||
	fail "$mount/ has the type $type, so the module, whose type is vault-plugin-secrets-keepit, would replace it"
fetch config "$mount/config"
fetch roles "$mount/roles" list=true
fetch static-roles "$mount/static-roles" list=true

damaged=$(jq -r '.data.key_info // {} | to_entries[] | select(.value.error) | "\(.key): \(.value.error)"' \
	"$work/roles" "$work/static-roles")
[ -z "$damaged" ] || fail "a role cannot be read: $damaged"

# A field that is unset is left out, as the module sends it unset.
jq -s --arg path "$mount" '
	def given: with_entries(select(.value | IN(null, 0, "", false, []) | not));
	map(.data) as [$config, $roles, $static] | {
		$path,
		settings: ($config | del(.host, .username, .ca_cert, .account_id) | given),
		roles: ($roles.key_info // {} | map_values(given)),
		static_roles: ($static.key_info // {} | map_values(del(.last_vault_rotation, .expires_at) | given))
	}' "$work/config" "$work/roles" "$work/static-roles"
