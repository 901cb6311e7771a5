import { ConclaveError, memoryTransport } from "agent-conclave";
import { jwtVerifier, sharedSecret } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { combineTrust } from "../../src/agent/trust.js";
import { agent, CHANNEL } from "../support/agents.js";
import { check, keyPair, refused } from "./support.js";

const secret = sharedSecret("a".repeat(32));
const failing = (error) => ({ verify: () => Promise.reject(error) });

test("of several verifiers, the one of the proof's kind gives the reason", async () => {
  const [jwt, other] = [jwtVerifier({ keys: keyPair().publicKey }), sharedSecret("b".repeat(32))];
  await refused(check(secret, combineTrust([jwt, other], undefined)), /another secret/);
  await refused(check(secret, combineTrust([jwt, jwt], undefined)), /not of the trusted kind/);
});

test("a verifier that cannot tell outweighs every refusal", async () => {
  const verifiers = [failing(new Error("no")), failing(new ConclaveError("unavailable", "Not now."))];
  await refused(check(secret, combineTrust(verifiers, undefined)), /Not now/, "unavailable");
});

test("an empty list of verifiers is refused, as it would let everyone in", () =>
  refused(agent("alice", memoryTransport(), { trust: [] }), /at least one/, "invalid_argument"));

test.each([[false], [{}], [{ groups: "ops" }]])("a verifier that gives %j has accepted nobody", async (result) => {
  const relay = memoryTransport();
  const server = await agent("service", relay, { identity: secret, trust: { verify: async () => result } });
  const client = await agent("client", relay, { identity: secret });
  await server.listen();
  await refused(client.dial(server.name), /proof/);
  await refused(client.join(await (await server.create(CHANNEL)).invite()), /proof/);
});

test.each([
  [{ bytes: "text" }],
  [{ bytes: Uint8Array.of(9), expiresAt: 5 }],
  [{ bytes: Uint8Array.of(9), expiresAt: new Date(Number.NaN) }],
])("an identity that gives %j is told what a proof is", async (proof) => {
  const alice = await agent("alice", memoryTransport(), { identity: { prove: async () => proof } });
  await refused(alice.create(CHANNEL), /must give/, "invalid_argument");
});

test("opening an agent ends with its signal while its identity is still at work", async () => {
  const stop = new AbortController();
  const identity = { prove: () => new Promise(() => stop.abort()) };
  await expect(agent("alice", memoryTransport(), { identity, signal: stop.signal })).rejects.toMatchObject({
    code: "aborted",
  });
});
