#!/bin/sh
# Starts a program for supervisor.hcl, unless the region is empty.
#   start.sh PROGRAM [ARGUMENT...]
set -eu

# Without a region, keepit-mcp would send the token to a host that is none of Keepit's regions.
if [ -z "${KEEPIT_ENV:-}" ]; then
	echo "$1 was not started: the mount's host is not a Keepit region; start Agent with KEEPIT_ENV set to the account's region" >&2
	exit 1
fi

# Agent prints to standard output, so a program that speaks a protocol there needs another way out.
exec "$@" >&"${PROGRAM_OUTPUT_FD:-1}"
