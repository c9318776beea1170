#!/bin/sh
# Finds in the server's audit log who was given a Keepit token. It changes nothing.
# shellcheck disable=SC2016 # The dollars in single quotes are jq's.
set -eu

# It reads the CLI's answers, whatever format its user prefers.
export VAULT_FORMAT=table BAO_FORMAT=table

usage() {
	cat <<EOF
usage: $0 DEVICE TOKEN FILE...

Prints who was given a Keepit token, for which role and account, and when.
For a static role's token, it prints everyone who read the password.

  DEVICE  the audit device that wrote the files, as in "vault audit list"
  TOKEN   the token's name as Keepit's audit log shows it, its token_id, or its
          description at Keepit; put it in single quotes
  FILE    audit logs in JSON, plain or gzipped; give those of every node

  VAULT_ADDR, VAULT_TOKEN  the server, as for the CLI
  VAULT_BIN                the CLI (default: vault or bao on PATH)

It needs jq. It exits with 0 if it found the token, 1 if not, and 2 if it could not search all files.
EOF
}

say() { printf 'who-had-token.sh: %s\n' "$*" >&2; }

fail() {
	say "$@"
	exit 2
}

# hmac prints a text as the device logs it. As an argument, the CLI would take a leading @ for a file.
hmac() {
	answer=$(jq -n --arg input "$1" '{$input}' |
		"$cli" write -field=hash "sys/audit-hash/$device" - 2>&1) || case $answer in
	*'Code: 403'*) fail "permission denied: this token needs update on sys/audit-hash/$device, or has expired" ;;
	*'unknown audit'*) fail "the server has no audit device $device; \"vault audit list\" shows those that it has" ;;
	*) fail "the server cannot be asked for a hash; check VAULT_ADDR and VAULT_TOKEN: $answer" ;;
	esac
	printf '%s\n' "$answer"
}

# What the filters below know of an entry in the log.
definitions='
	def has_token: .response.data | objects | .username and .password and .account_id and .url;

	# The path of a mount may have /creds/ in it, and a role may be named creds. So the mount is the
	# one that the server names. If it names none, the last /creds/ of the path is taken.
	def route:
		(.request.namespace.path // "") as $space
		| (.request.path // "" | ltrimstr($space)) as $path
		| (.request.mount_point // ($path | capture("^(?<mount>.+/)(static-)?creds/.").mount) // "") as $mount
		| ($mount | ltrimstr($space)) as $mount
		| ($path | ltrimstr($mount) | capture("^(?<kind>(static-)?creds)/(?<role>[^/]+)(/(?<account>.+))?$")
			| .mount = $space + $mount) // {};

	# An unwrap or a rewrap has the wrapping token in its body, or else is signed with it.
	def wrapper_used: .request.data.token // .auth.client_token;

	def event:
		if route.kind then {creds: "issued", "static-creds": "read"}[route.kind]
		elif .response.wrap_info then "rewrapped"
		else "unwrapped" end;

	def login: .auth.metadata // {} | .username // .role_name // .role // .cert_name;

	# Only the response in clear has these. A wrapped one takes them from where it was unwrapped.
	def facts: {account: .response.data.account_id, lease: .response.secret.lease_id};

	def row($facts): route as $route | [
		.time, event, .auth.display_name, .auth.entity_id, .request.remote_address,
		$route.mount, $route.role, ($route.account // $facts.account), .request.id, login, $facts.lease
	] | map(if . == null or . == "" then "-" else . end) | @tsv;
'

# entries runs a jq filter on each response among its input. A line may have a prefix, or be cut short.
entries() {
	filter=$1
	shift
	jq -rR "$@" "$definitions"'
		"{" + (split("{")[1:] | join("{")) | fromjson? | select(.type == "response") | '"$filter"
}

# lines_with streams the lines of all files that have one of the texts in a file.
lines_with() {
	patterns=$1
	shift
	for file; do
		{ gzip -cdf <"$file" || printf '%s\n' "$file" >>"$work/damaged"; } |
			LC_ALL=C grep -aF -f "$patterns" || true
	done
}

# spellings prints each form that a text can have in the log, as JSON: hashed, and in clear for a tuned mount.
spellings() {
	hashed=$(hmac "$1") || exit 2
	jq -n --arg hashed "$hashed" --arg clear "$1" '$hashed, $clear'
}

# follow_wrappers adds a row for each request that led to an unwrap: any rewraps, and then the read.
# Each step back takes one more pass over the files.
follow_wrappers() {
	entries 'select(route.kind | not) | {key: wrapper_used, value: facts}' -c <"$work/found" >"$work/wrappers"
	: >"$work/followed"
	while [ -s "$work/wrappers" ]; do
		jq -r .key "$work/wrappers" | tee -a "$work/followed" >"$work/patterns"
		jq -s from_entries "$work/wrappers" >"$work/facts"
		lines_with "$work/patterns" "$@" |
			entries '.facts = $facts[0][.response.wrap_info.token // ""] | select(.facts)' \
				-c --slurpfile facts "$work/facts" >"$work/steps"
		entries 'row(.facts)' <"$work/steps" >>"$work/rows"
		if entries '.response.wrap_info.token' <"$work/steps" >"$work/made" &&
			grep -qvxF -f "$work/made" "$work/patterns"; then
			say "these files lack the request that made a wrapped response; give older logs, and those of every node"
		fi
		entries 'select(route.kind | not) | {key: wrapper_used, value: .facts}' -c <"$work/steps" |
			{ grep -vF -f "$work/followed" || true; } >"$work/wrappers"
	done
}

# check_device compares the first url of the engine's in a file with the mount's own, as each device has its own salt.
check_device() {
	first=$(gzip -cdf <"$1" 2>/dev/null | LC_ALL=C grep -aF 'creds/' 2>/dev/null |
		entries 'select(has_token and route.mount) | "\(.response.data.url) \(route.mount)"' 2>/dev/null | head -n 1)
	if [ -z "$first" ]; then
		say "$1 has no read of this engine's credentials in JSON"
	elif ! url=$("$cli" read -field=host "${first#* }config" 2>/dev/null); then
		say "${first#* }config cannot be read, so it is not checked that $device wrote $1"
	elif ! logged=$(hmac "$url"); then
		return 1
	elif [ "${first%% *}" != "$url" ] && [ "${first%% *}" != "$logged" ]; then
		say "$1 was not written by the audit device $device of this cluster," \
			"or the mount's host has changed since; give the device that wrote it"
		return 1
	fi
}

# name_accounts replaces the hash of an account that no path names, if it is that of its role or its mount.
name_accounts() {
	awk -F '\t' '$6 != "-" && $8 ~ /^hmac-/ {
		print $6 ($2 == "read" ? "static-roles/" : "roles/") $7
		print $6 "config"
	}' "$work/rows" | sort -u |
		while IFS= read -r path; do
			if account=$("$cli" read -field=account_id "$path" 2>/dev/null) && [ -n "$account" ]; then
				printf 's|%s|%s|\n' "$(hmac "$account")" "$account"
			fi
		done >"$work/accounts.sed"
	sed -f "$work/accounts.sed" "$work/rows"
}

case ${1-} in
-h | --help) usage && exit 0 ;;
esac
[ $# -ge 3 ] || { usage >&2 && exit 2; }

command -v jq >/dev/null || fail "it needs jq on PATH"
cli=${VAULT_BIN:-$(command -v vault || command -v bao)} || fail "there is no vault or bao on PATH; set VAULT_BIN"
device=${1%/}
name=$(printf '%s' "$2" | tr -d '\r\n' | sed 's/^[[:space:]]*//; s/[[:space:]]*$//')
[ -n "$name" ] || fail "the token's name is empty"
shift 2
for file; do
	[ -f "$file" ] && [ -r "$file" ] || fail "$file is not a file that you may read"
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 2' HUP INT TERM

spellings "$name" >"$work/sought"
# A description starts with a marker, whose last part is the token_id.
id=$(printf '%s\n' "$name" | sed -n -E 's/^vault:[a-z2-7]{8}:([a-z2-7]{14})( .*)?$/\1/p')
[ -z "$id" ] || spellings "$id" >>"$work/sought"
# The server's JSON escapes three more characters than jq does.
sed 's/</\\u003c/g; s/>/\\u003e/g; s/&/\\u0026/g' "$work/sought" >"$work/patterns"
lines_with "$work/patterns" "$@" |
	entries 'select(has_token and any(.response.data | .username, .token_id; IN($sought[])))' \
		-c --slurpfile sought "$work/sought" >"$work/found"
entries 'row(facts)' <"$work/found" >"$work/rows"
follow_wrappers "$@"

if [ -s "$work/rows" ]; then
	printf 'TIME\tEVENT\tWHO\tENTITY\tADDRESS\tMOUNT\tROLE\tACCOUNT\tREQUEST\tLOGIN\tLEASE\n'
	name_accounts | LC_ALL=C sort -u
fi
complete=true
for file; do
	check_device "$file" || complete=false
done
[ ! -s "$work/damaged" ] || fail "$(sort -u "$work/damaged") could not be read to its end"
$complete || exit 2
[ -s "$work/rows" ] || {
	say "no match: these files show nobody being given $name;" \
		"check the name, and give the logs of every node from before the token was made"
	exit 1
}
