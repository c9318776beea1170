"""Makes one request to Keepit with a fresh token, and revokes the token.

    python3 keepit_get.py [ROLE]
"""

import contextlib
import sys

import hvac
import requests


@contextlib.contextmanager
def keepit_token(vault, role):
    """Yields the fields of a new token, which is revoked when the block ends."""
    # One read gives the name and the password. Two reads would make two tokens.
    lease = vault.read(f"keepit/creds/{role}")
    if lease is None:
        raise LookupError("nothing is mounted at keepit/")
    try:
        yield lease["data"]
    finally:
        vault.sys.revoke_lease(lease["lease_id"])


def main(role="backup-reader"):
    vault = hvac.Client()  # It reads VAULT_ADDR and VAULT_TOKEN.
    with keepit_token(vault, role) as token:
        # Given text, requests would send Latin-1.
        auth = (token["username"].encode(), token["password"].encode())
        reply = requests.get(token["url"] + "/users/", auth=auth, timeout=30)
        reply.raise_for_status()
        print(reply.text)


if __name__ == "__main__":
    main(*sys.argv[1:2])
