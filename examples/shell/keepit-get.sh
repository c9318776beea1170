#!/usr/bin/env bash
# Makes one request to Keepit with a fresh token, and revokes the token.
#   keepit-get.sh [ROLE] [PATH]
set -euo pipefail

# One read gives the name and the password. Two reads would make two tokens.
creds=$(vault read -format=json "keepit/creds/${1:-backup-reader}")
trap 'vault lease revoke -sync "$(jq -r .lease_id <<<"$creds")" >&2' EXIT

# The header goes through standard input, so the password is in no process list.
jq -r '.data | "Authorization: Basic " + ("\(.username):\(.password)" | @base64)' <<<"$creds" |
	curl --silent --show-error --fail --header @- "$(jq -r .data.url <<<"$creds")${2:-/users/}"
