import { ECDH } from "node:crypto";
import { didIdentity, didVerifier } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { advance, check, edited, failure, keyPair, refused, subject, website } from "./support.js";

const PATH = "/team/alice/did.json";

async function setUp({ method = "web", keys = keyPair() } = {}) {
  const site = await website();
  const domain = site.host.replace(":", "%3A");
  const did = `did:${method}:${domain}:team:alice`;
  const verificationMethod = [{ id: `${did}#key`, publicKeyJwk: keys.jwk }];
  const document = { id: did, verificationMethod, authentication: ["#key"] };
  site.routes[PATH] = document;
  const alice = subject(`${domain}/team/alice`);
  const identity = didIdentity({ did, key: keys.key });
  const verifier = (options) => didVerifier({ domains: [site.host], ...site.tls, ...options });
  return {
    ...site,
    did,
    document,
    alice,
    identity,
    verifier,
    attempt: (options) => check(identity, verifier(options), alice),
  };
}

test.each([
  ["web", "ed25519", {}],
  ["wba", "ec", { namedCurve: "secp256k1" }],
])("did:%s with an %s key holds the name that it spells", async (method, type, options) => {
  const { attempt, identity, verifier } = await setUp({ method, keys: keyPair(type, options) });
  expect(await attempt()).toEqual({ groups: [] });
  await refused(check(identity, verifier(), subject("acme/team/alice")), /may not hold/);
});

test.each([
  ["ed01", "ed25519", {}],
  ["8024", "ec", { namedCurve: "prime256v1" }],
  ["e701", "ec", { namedCurve: "secp256k1" }],
])("a multibase key with the prefix %s is read", async (prefix, type, options) => {
  const keys = keyPair(type, options);
  const [x, y] = [keys.jwk.x, keys.jwk.y ?? ""].map((each) => Buffer.from(each, "base64url").toString("hex"));
  const point = y ? ECDH.convertKey(`04${x}${y}`, options.namedCurve, "hex", "hex", "compressed") : x;
  let text = "";
  for (let rest = BigInt(`0x${prefix}${point}`); rest > 0n; rest /= 58n) {
    text = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"[Number(rest % 58n)] + text;
  }
  const { attempt, document } = await setUp({ keys });
  document.verificationMethod = [{ id: "#key", publicKeyMultibase: `z${text}` }];
  expect(await attempt()).toEqual({ groups: [] });
});

test("an unlisted domain or a malformed DID causes no request", async () => {
  const { attempt, requests, identity, verifier, alice, did } = await setUp();
  await refused(attempt({ domains: [(await website()).host] }), /is not listed/);
  const { bytes } = await identity.prove(alice);
  for (const credential of [`${did}:..:bob`, `${did}%2Fx`, `${did}?x`, `${did}/x`, did.replace("web", "key")]) {
    await refused(
      verifier().verify(
        edited(bytes, () => ({ credential })),
        alice,
      ),
      /DID is malformed/,
    );
  }
  expect(requests).toEqual([]);
  for (const domains of [[], ["*.acme.invalid"], ["https://acme.invalid"]]) {
    expect(() => didVerifier({ domains })).toThrow(failure(/domain/));
  }
});

test("the document must exist, be the DID's own, and list the key for authentication", async () => {
  const { attempt, routes, document, did } = await setUp();
  routes[PATH] = { ...document, id: `${did}2` };
  await refused(attempt(), /another id/);
  routes[PATH] = { ...document, authentication: [], assertionMethod: ["#key"] };
  await refused(attempt(), /not signed for this name and key/);
  routes[PATH] = undefined;
  await refused(attempt(), /no document/);
});

test("a blocklisted DID stays out under the other method", async () => {
  const { attempt, did } = await setUp({ method: "wba" });
  for (const entry of [did, did.replace("wba", "web"), did.replace("wba", "web").replace("alice", "*")]) {
    await refused(attempt({ blocklist: [entry] }), /blocklist/);
  }
});

test("fetching is limited in size, time and redirects, and checks the server's certificate", async () => {
  const { attempt, routes, document } = await setUp();
  const other = await website();
  const redirect = (location) => (response) => response.writeHead(302, { location }).end();
  await refused(attempt({ tlsCa: undefined }), /certificate/, "unavailable");
  routes["/moved"] = document;
  routes[PATH] = redirect("/moved");
  await attempt();
  const cases = [
    [redirect(PATH), /more than 3 times/],
    [redirect(`https://${other.host}${PATH}`), /another origin/],
    [{ ...document, padding: "x".repeat(200_000) }, /128 KiB/],
    [(response) => response.write("{"), /within 200 ms/, { timeoutMs: 200 }],
  ];
  for (const [route, reason, options] of cases) {
    routes[PATH] = route;
    await refused(attempt(options), reason, "unavailable");
  }
  expect(other.requests).toEqual([]);
});

test("a document is kept for its time, and a withdrawn key is refused after it", async () => {
  const { identity, verifier, alice, requests, document } = await setUp();
  const trust = verifier({ cacheSeconds: 60 });
  advance(0);
  await Promise.all([1, 2, 3].map(() => check(identity, trust, alice)));
  document.authentication = [];
  advance(59);
  await check(identity, trust, alice);
  expect(requests).toHaveLength(1);
  advance(2);
  await refused(check(identity, trust, alice), /not signed for this name and key/);
});
