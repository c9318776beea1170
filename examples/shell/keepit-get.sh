#!/usr/bin/env bash
# Makes one request to Keepit with a fresh token, and revokes the token.
#   keepit-get.sh [ROLE[/ACCOUNT]] [PATH]
# The mount is KEEPIT_MOUNT, or else keepit.
# It runs VAULT_BIN if that is set, bao if BAO_ADDR is, and otherwise vault or else bao.
set -euo pipefail

fail() {
	echo "keepit-get.sh: $1" >&2
	exit 2
}

role=${1-backup-reader} path=${2:-/users/}
# The CLI would drop an empty account, and get a token in the role's own.
[[ $# -le 2 && $role =~ ^[^-/][^/]*(/[[:alnum:]_-]+)?$ ]] || fail "usage: keepit-get.sh [ROLE[/ACCOUNT]] [PATH]"
# Without the slash, the path would become part of the host's name.
[[ $path == /* ]] || fail "the path must start with a slash, as /users/ does"

cli=${VAULT_BIN:-${BAO_ADDR:+bao}}
cli=${cli:-$(command -v vault || command -v bao)} || fail "neither vault nor bao is on PATH"
# Without jq, a token could be read but not revoked.
hash jq curl || fail "it needs jq and curl"

mount=${KEEPIT_MOUNT:-keepit}
# One read gives the name and the password. Two reads would make two tokens.
creds=$("$cli" read -format=json "${mount%/}/creds/$role")
trap '"$cli" lease revoke -sync "$(jq -r .lease_id <<<"$creds")" >&2' EXIT

# The header goes through standard input, so the password is in no process list.
jq -r '.data | "Authorization: Basic " + ("\(.username):\(.password)" | @base64)' <<<"$creds" |
	curl --silent --show-error --fail --header @- "$(jq -r .data.url <<<"$creds")$path"
