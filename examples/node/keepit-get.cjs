// Makes one request to Keepit with a fresh token, and revokes the token.
//   node keepit-get.cjs [ROLE[/ACCOUNT]]
// The mount is KEEPIT_MOUNT, or else keepit.
const vault = require('node-vault')(); // It reads VAULT_ADDR and VAULT_TOKEN.

async function main(role = 'backup-reader', ...others) {
  // An empty account must not pass for the role's own.
  if (others.length > 0 || !/^[^-/][^/]*(\/[\w-]+)?$/.test(role)) throw new Error('usage: keepit-get.cjs [ROLE[/ACCOUNT]]');
  const mount = (process.env.KEEPIT_MOUNT || 'keepit').replace(/\/$/, '');

  // By default, a signal ends Node without running a finally.
  const work = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => work.abort(new Error(`stopped by ${name}`)));

  // One read gives the name and the password. Two reads would make two tokens.
  const lease = await vault.read(`${mount}/creds/${role}`);
  try {
    const { url, username, password } = lease.data;
    const reply = await fetch(`${url}/users/`, {
      headers: { Authorization: `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}` },
      signal: AbortSignal.any([work.signal, AbortSignal.timeout(30_000)]),
    });
    if (!reply.ok) throw new Error(`GET ${reply.url}: ${reply.status} ${reply.statusText}`);
    console.log(await reply.text());
  } finally {
    await vault.revoke({ lease_id: lease.lease_id });
  }
}

main(...process.argv.slice(2)).catch((error) => {
  // The whole error of a failed connection has the request's headers, and so the Vault token.
  console.error(error.message, error.cause?.message ?? '');
  process.exitCode = 1;
});
