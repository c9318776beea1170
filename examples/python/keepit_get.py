"""Makes one request to Keepit with a fresh token, and revokes the token.

    python3 keepit_get.py [ROLE[/ACCOUNT]]

The mount is KEEPIT_MOUNT, or else keepit.
"""

import contextlib
import os
import re
import signal
import sys

import hvac
import requests


@contextlib.contextmanager
def keepit_token(vault, role, mount="keepit"):
    """Yields the fields of a new token, which is revoked when the block ends."""
    # One read gives the name and the password. Two reads would make two tokens.
    lease = vault.read(f"{mount}/creds/{role}")
    if lease is None:
        raise LookupError(f"nothing is mounted at {mount}/")
    try:
        yield lease["data"]
    finally:
        vault.sys.revoke_lease(lease["lease_id"])


def main(role="backup-reader", *others):
    # hvac would drop an empty account, and get a token in the role's own.
    if others or not re.fullmatch(r"[^-/][^/]*(/[\w-]+)?", role):
        sys.exit("usage: keepit_get.py [ROLE[/ACCOUNT]]")
    # By default, SIGTERM ends Python without running a finally.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    mount = (os.environ.get("KEEPIT_MOUNT") or "keepit").strip("/")
    vault = hvac.Client()  # It reads VAULT_ADDR and VAULT_TOKEN.
    with keepit_token(vault, role, mount) as token:
        # Given text, requests would send Latin-1.
        auth = (token["username"].encode(), token["password"].encode())
        reply = requests.get(token["url"] + "/users/", auth=auth, timeout=30)
        reply.raise_for_status()
        print(reply.text)


if __name__ == "__main__":
    main(*sys.argv[1:])
