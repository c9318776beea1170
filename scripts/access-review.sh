#!/bin/sh
# Prints every Keepit API token that a mount can see as CSV, for an access review. It changes nothing.
# shellcheck disable=SC2016 # The dollars in single quotes are jq's.
set -eu

usage() {
	cat <<EOF
usage: $0 [MOUNT] >review.csv

Prints one row for each leased, static and unmanaged token in every account of
the mount (default: keepit), and one for its root credential. It prints no password.

  VAULT_ADDR, VAULT_TOKEN  the server, as for the CLI; the auditor's policy is enough
  VAULT_BIN                the CLI (default: vault or bao on PATH)

It needs jq. If the review would be incomplete, it prints nothing and exits with 2.
EOF
}

# How many leased tokens one request lists.
page_size=2000
# How many requests in a row may end where they began. Each waits about 40 seconds for the
# list of subaccounts, which can take many of them under a low rate_limit.
most_repeats=300

say() { printf 'access-review.sh: %s\n' "$*" >&2; }

fail() {
	say "$@"
	exit 2
}

# ask reads a path of the mount into the file answer, and leaves the cause of a failure in the file error.
ask() {
	path=$1
	shift
	"$cli" read -format=json "$mount/$path" "$@" >"$work/answer" 2>"$work/error" </dev/null
}

is_missing() { grep -q -e '^No value found' -e 'Code: 404' "$work/error"; }

cannot_read() { fail "$mount/$path cannot be read: $(cat "$work/error")"; }

# list is ask for a list. The server answers an empty list as if the path were wrong.
list() {
	ask "$@" list=true || { is_missing && echo '{}' >"$work/answer"; }
}

# keep adds each entry of the last list to a file, with its key.
keep() { jq -c '.data.key_info // {} | to_entries[] | .value + {key}' "$work/answer" >>"$work/$1"; }

list_leased() {
	after=''
	while :; do
		list tokens limit="$page_size" after="$after" || cannot_read
		keep leased
		[ "$(jq '.data.keys | length' "$work/answer")" -eq "$page_size" ] || break
		after=$(jq -r '.data.keys[-1]' "$work/answer")
	done
}

list_static() {
	list static-roles || cannot_read
	keep static
	damaged=$(jq -r 'select(.error) | "\(.key): \(.error)"' "$work/static")
	[ -z "$damaged" ] || fail "a static role cannot be read: $damaged"
}

# list_at_keepit lists the tokens of every account, in as many requests as the engine needs.
list_at_keepit() {
	after=''
	repeats=0
	while :; do
		ask unmanaged list=true all_accounts=true include_managed=true after="$after" || cannot_read
		keep listed
		# Two warnings only explain a field. Any other says that accounts were left out.
		gaps=$(jq -r '.data.resume_after as $next
			| (.data.accounts_failed[]? | "account \(.) could not be listed"),
			(.warnings[]? | select(contains("accounts_out_of_reach") or ($next != "" and contains("after=" + $next))
				| not))' "$work/answer")
		[ -z "$gaps" ] || fail "the review would be incomplete: $gaps"
		for account in $(jq -r '.data.accounts_out_of_reach[]?' "$work/answer"); do
			say "account $account was deleted at Keepit or has moved away, so only Vault's records of it are shown"
		done

		next=$(jq -r '.data.resume_after // ""' "$work/answer")
		[ -n "$next" ] || break
		# The engine stays where it is while it is still listing the subaccounts.
		if [ "$next" = "$after" ]; then repeats=$((repeats + 1)); else repeats=0; fi
		[ "$repeats" -lt "$most_repeats" ] || fail "the review would be incomplete: it gets no further than $after"
		after=$next
	done
}

# list_companies walks down from the mount's account until each account that has a token is named.
list_companies() {
	jq -r '.account_id // empty' "$work/leased" "$work/static" "$work/listed" >"$work/in-use"
	jq -r .data.account_id "$work/config" >"$work/known"
	position=1
	while grep -qvxF -f "$work/known" "$work/in-use"; do
		parent=$(sed -n "${position}p" "$work/known")
		[ -n "$parent" ] || break
		position=$((position + 1))
		if list accounts parent="$parent"; then
			keep accounts
			jq -r '.data.keys[]?' "$work/answer" | { grep -vxF -f "$work/known" || true; } >"$work/children"
			cat "$work/children" >>"$work/known"
		else
			# Keepit may refuse the list to an account that can have no subaccounts.
			grep -q 'Code: 400' "$work/error" || cannot_read
		fi
	done
}

# read_holders reads one token of each entity, which has the entity's name and aliases.
read_holders() {
	jq -rs 'map(select((.entity_id // "") != "")) | group_by(.entity_id)[] | map(.key) | join(" ")' \
		"$work/leased" >"$work/by-entity"
	while read -r ids; do
		for id in $ids; do
			if ask "tokens/$id"; then
				jq -c .data "$work/answer" >>"$work/holders"
				break
			fi
			# A token that has ended since the list is no failure.
			is_missing || cannot_read
		done
	done <"$work/by-entity"
}

print_csv() {
	jq -rn --slurpfile config "$work/config" --slurpfile leased "$work/leased" --slurpfile static "$work/static" \
		--slurpfile listed "$work/listed" --slurpfile accounts "$work/accounts" --slurpfile holders "$work/holders" '
		# A spreadsheet takes some text for a formula, a number, a date or a truth value, even in quotes.
		def is_timestamp: test("^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}Z$");
		def is_account_id: test("^(?=.*[a-z])[a-z0-9]{5,6}(-[a-z0-9]{5,6}){2}$");
		def months: "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
			+ "|(nov|dec)(ember)?";
		def is_date: test("[0-9] *$") and test("^(\(months))[-./, 0-9]*$"; "i");
		def is_words: test("^\\p{L}") and (test("^(true|false) *$"; "i") or is_date | not);
		def is_plain: . == "" or is_words or is_timestamp or is_account_id;
		# Where its separator is a semicolon or a tab, it also begins a new cell after one.
		def cell:
			(. // "" | tostring) | gsub("(?<gap>[;\t\r\n][\\s\"]*)(?<sign>[-=+@])"; "\(.gap)\u0027\(.sign)")
			| if is_plain then . else "\u0027" + . end;
		def logins: [.entity_aliases[]? | "\(.mount_type):\(.name)"] | join(" ");
		# The built-in INDEX takes quadratic time in jq 1.6.
		def by(name): reduce .[] as $item ({}; .[$item | name] = $item);
		def first_given: map(select(. != null and . != ""))[0];

		($listed | map(.username = .key[(.account_id | length) + 1:])) as $listed
		| ($listed | by(.key)) as $at_keepit
		| ($accounts | by(.key)) as $account
		| ($holders | by(.entity_id)) as $entity
		| def seen: $at_keepit["\(.account_id)/\(.username)"];
		[
			($leased[] | $entity[.entity_id // ""] as $who | . + {
				kind: "leased", entity_name: $who.entity_name, description: seen.description,
				last_used_at: seen.last_used_at,
				holder: ([($who | logins), .display_name] | first_given)
			}),
			($static[] | . + {
				kind: "static", role: .key, acl: seen.acl, description: seen.description,
				last_used_at: seen.last_used_at, expires_at: ([.expires_at, seen.expires_at] | first_given),
				state: (if seen then "live" else "not_listed" end)
			}),
			($listed[] | select(.username == $config[0].data.username) | . + {kind: "root", holder: "Vault"}),
			($listed[] | select(.managed | not) | . + {
				kind: "unmanaged", holder: .owner,
				state: (if .orphan then "orphan" elif .other_mount then "other_mount" else "live" end)
			})
		] as $rows
		| ["kind", "account_id", "company", "username", "acl", "role", "state", "holder", "entity_name", "entity_id",
			"expires_at", "last_used_at", "description"] as $columns
		| $columns, (
			$rows | sort_by(.account_id, .kind, .role, .username)[]
			| .company = $account[.account_id // ""].company | .state //= "live" | [.[$columns[]] | cell])
		| @csv'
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
touch "$work/leased" "$work/static" "$work/listed" "$work/accounts" "$work/holders"

# This also tells a wrong mount from one whose lists are empty.
ask config || cannot_read
cp "$work/answer" "$work/config"
list_at_keepit
list_leased
list_static
read_holders
list_companies
print_csv >"$work/csv" || fail "the answers of $mount/ are not in the form that this script knows"
cat "$work/csv"
