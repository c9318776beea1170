#!/usr/bin/env bash
# Signs in to Vault with a CI job's JWT, runs a command, and revokes all that the job was given.
#   keepit-job.sh COMMAND [ARGUMENT...]
#
#   VAULT_JWT       the job's JWT
#   VAULT_JWT_ROLE  the role of the JWT auth method, which is at VAULT_JWT_MOUNT or else jwt
#   KEEPIT_ROLE     ROLE or ROLE/ACCOUNT of the mount at KEEPIT_MOUNT or else keepit. The command
#                   gets a token of it in KEEPIT_USER, KEEPIT_PASS, KEEPIT_URL and KEEPIT_ENV.
#                   Leave it unset for a command that reads its own with VAULT_TOKEN.
#
# It runs VAULT_BIN if that is set, bao if BAO_ADDR is, and otherwise vault or else bao.
set -euo pipefail
# A trace would put the secrets in the job's log.
set +x

say() { echo "keepit-job.sh: $1" >&2; }

fail() {
	say "$1"
	exit 2
}

# finish keeps the command's exit status, but fails a job whose token may still work.
finish() {
	local status=$?
	trap '' HUP INT TERM
	if [[ -n $lease ]] && ! "$cli" lease revoke -sync "$lease" >&2; then
		say "the Keepit token could not be deleted yet; the engine keeps trying"
		status=$((status ? status : 1))
	fi
	# This also ends every other lease of the Vault token and of its children.
	if ! "$cli" token revoke -self >&2; then
		say "the Vault token could not be revoked; its leases last until it expires"
		status=$((status ? status : 1))
	fi
	exit "$status"
}

# stop passes a signal on, and lets the command end before its token does.
stop() {
	trap '' HUP INT TERM
	if [[ -n $child ]]; then
		kill -TERM "$child" 2>/dev/null || true
		wait "$child" || true
	fi
	exit "$1"
}

[[ $# -gt 0 ]] || fail "usage: keepit-job.sh COMMAND [ARGUMENT...]"
[[ -n ${VAULT_JWT-} ]] || fail "VAULT_JWT is empty; have the CI system put the job's JWT there"
[[ -n ${VAULT_JWT_ROLE-} ]] || fail "VAULT_JWT_ROLE is empty; it names the role of the JWT auth method"
# The CLI would drop an empty account, and get a token in the role's own.
[[ ${KEEPIT_ROLE-unset} =~ ^[^-/][^/]*(/[[:alnum:]_-]+)?$ ]] || fail "KEEPIT_ROLE must be ROLE or ROLE/ACCOUNT"
cli=${VAULT_BIN:-${BAO_ADDR:+bao}}
cli=${cli:-$(command -v vault || command -v bao)} || fail "neither vault nor bao is on PATH"
hash jq || fail "it needs jq"

auth=${VAULT_JWT_MOUNT:-jwt} mount=${KEEPIT_MOUNT:-keepit} lease='' child=''
# The JWT goes through standard input, so it is in no process list.
VAULT_TOKEN=$(printf %s "$VAULT_JWT" |
	"$cli" write -format=table -field=token "auth/${auth%/}/login" role="$VAULT_JWT_ROLE" jwt=-)
# OpenBao's CLI prefers its own variable, which could name another token.
export VAULT_TOKEN BAO_TOKEN=$VAULT_TOKEN
unset VAULT_JWT
trap finish EXIT
trap 'stop 129' HUP
trap 'stop 130' INT
trap 'stop 143' TERM

if [[ -n ${KEEPIT_ROLE-} ]]; then
	# One read gives the name and the password. Two reads would make two tokens.
	creds=$("$cli" read -format=json "${mount%/}/creds/$KEEPIT_ROLE")
	field() { printf %s "$creds" | jq -r "$1"; }
	lease=$(field .lease_id)
	KEEPIT_USER=$(field .data.username)
	KEEPIT_PASS=$(field .data.password)
	KEEPIT_URL=$(field .data.url)
	KEEPIT_ENV=$(field .data.region)
	export KEEPIT_USER KEEPIT_PASS KEEPIT_URL KEEPIT_ENV
fi

# bash holds a signal back while a command runs in the foreground, but not while it waits for one.
"$@" <&0 &
child=$!
wait "$child"
