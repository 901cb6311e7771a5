import { nkeys } from "@nats-io/transport-node";

/** An operator, an account with JetStream and a user, as `nsc` would make them. */
export function operatorSetUp({ payload = -1 } = {}) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  function jwt(issuer, subject, nats) {
    const claims = { iat: 1, iss: issuer.getPublicKey(), sub: subject.getPublicKey(), nats: { ...nats, version: 2 } };
    const signed = `${encode({ typ: "JWT", alg: "ed25519-nkey" })}.${encode(claims)}`;
    return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString("base64url")}`;
  }
  const [operator, system, account] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createAccount()];
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const limits = { ...unlimited, payload, conn: -1, disk_storage: -1, streams: -1, consumer: -1 };
  const accounts = {
    [system.getPublicKey()]: jwt(operator, system, { type: "account" }),
    [account.getPublicKey()]: jwt(operator, account, { type: "account", limits }),
  };
  const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
  return {
    config: `operator: "${jwt(operator, operator, { type: "operator" })}"\nsystem_account: ${system.getPublicKey()}
      resolver: MEMORY\nresolver_preload: ${JSON.stringify(accounts, null, 1)}`,
    creds(issuer = account, user = nkeys.createUser()) {
      const seed = Buffer.from(user.getSeed()).toString();
      return block("NATS USER JWT", jwt(issuer, user, { type: "user", ...unlimited })) + block("USER NKEY SEED", seed);
    },
  };
}
