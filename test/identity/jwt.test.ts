import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { jwtIdentity, jwtVerifier } from "agent-conclave/identity";
import { calculateJwkThumbprint, SignJWT, UnsecuredJWT } from "jose";
import { expect, onTestFinished, test, vi } from "vitest";
import { connected } from "../support/logs.js";
import { testRelay } from "../support/relays.js";
import { advance, check, edited, failure, file, keyPair, refused, subject, website } from "./support.js";

const issuer = keyPair();
const mint = (claims, { privateKey } = issuer, header = {}) =>
  new SignJWT({ aud: "conclave", sub: "acme/team/alice", exp: Date.now() / 1000 + 600, ...claims })
    .setProtectedHeader({ alg: "ES256", ...header })
    .sign(privateKey);
const fetched = (claims) =>
  jwtIdentity({ getToken: ({ thumbprint }) => mint({ cnf: { jkt: thumbprint }, ...claims }) });

test.each([
  ["ec", { namedCurve: "P-384" }],
  ["ed25519", {}],
  ["rsa", { modulusLength: 2048 }],
])("an agent signs its own token with an %s key", async (type, options) => {
  const { key, publicKey } = keyPair(type, options);
  const verifier = jwtVerifier({ keys: issuer.publicKey + publicKey });
  expect(await check(jwtIdentity({ key, groups: ["ops"] }), verifier)).toEqual({ groups: ["ops"] });
});

test("a wrong issuer, audience or signing key is refused", async () => {
  const verifier = jwtVerifier({ keys: issuer.publicKey, issuer: "hq", audience: "agents" });
  const good = { key: issuer.key, issuer: "hq", audience: "agents" };
  await check(jwtIdentity(good), verifier);
  await refused(check(jwtIdentity({ ...good, issuer: "branch" }), verifier), /wrong iss/);
  await refused(check(jwtIdentity({ ...good, issuer: undefined }), verifier), /wrong iss/);
  await refused(check(jwtIdentity({ ...good, audience: "billing" }), verifier), /wrong aud/);
  await refused(check(jwtIdentity({ ...good, key: keyPair().key }), verifier), /not signed by a trusted key/);
});

test("alg none, and an HMAC keyed with the public key, are refused", async () => {
  const claims = ({ thumbprint }) => ({ sub: "acme/team/alice", aud: "conclave", cnf: { jkt: thumbprint } });
  const unsigned = (request) => new UnsecuredJWT(claims(request)).setExpirationTime("1h").encode();
  const hmac = (request) => mint(claims(request), { privateKey: Buffer.from(issuer.publicKey) }, { alg: "HS256" });
  for (const getToken of [unsigned, hmac]) {
    await refused(check(jwtIdentity({ getToken }), jwtVerifier({ keys: issuer.publicKey })), /not signed by a trusted/);
  }
});

test("the callback gets the key's RFC 7638 thumbprint", async () => {
  const alice = subject();
  const [x, y] = [alice.publicKey.toString("base64url", 1, 33), alice.publicKey.toString("base64url", 33)];
  const cnf = { jkt: await calculateJwkThumbprint({ kty: "EC", crv: "P-256", x, y }) };
  const getToken = vi.fn(() => mint({ cnf }));
  await check(jwtIdentity({ getToken }), jwtVerifier({ keys: issuer.publicKey }), alice);
  expect(getToken).toHaveBeenCalledWith(expect.objectContaining({ name: alice.name, thumbprint: cnf.jkt }));
});

test("a bearer token is neither sent nor accepted, nor is one without an expiry", async () => {
  const alice = subject();
  const token = await mint({});
  await refused(jwtIdentity({ getToken: () => token }).prove(alice), /not bound/, "invalid_argument");
  await refused(fetched({ exp: undefined }).prove(alice), /lacks exp/, "invalid_argument");
  const proof = edited((await fetched({}).prove(alice)).bytes, () => ({ token }));
  await refused(jwtVerifier({ keys: issuer.publicKey }).verify(proof, alice), /not bound/);
});

test("subjects hold only the names that a rule gives them", async () => {
  const builder = fetched({ sub: "ci-7", jti: "t1", groups: ["bots"] });
  const keys = issuer.publicKey;
  const subjects = [{ subject: "ci-*", names: ["acme/ci/*"], groups: ["ci"] }];
  const agent = subject("acme/ci/build");
  await refused(check(builder, jwtVerifier({ keys }), agent), /may not hold/);
  expect(await check(builder, jwtVerifier({ keys, subjects }), agent)).toEqual({ groups: ["bots", "ci"] });
  await refused(check(builder, jwtVerifier({ keys, subjects })), /may not hold/);
  await refused(check(fetched({}), jwtVerifier({ keys, subjects })), /may not hold/);
  for (const entry of ["ci-7", "t1"]) {
    await refused(check(builder, jwtVerifier({ keys, subjects, blocklist: [entry] }), agent), /blocklist/);
  }
});

test("each key of a SPIRE bundle speaks for its own trust domain", async () => {
  const partner = keyPair();
  const set = ({ jwk }) => btoa(JSON.stringify({ keys: [{ ...jwk, kid: "k", use: "jwt-svid" }] }));
  const verifier = jwtVerifier({ keys: file(JSON.stringify({ acme: set(issuer), "spiffe://partner": set(partner) })) });
  const workload = (sub, keys) =>
    jwtIdentity({ getToken: ({ binding }) => mint({ sub, aud: ["conclave", binding] }, keys, { kid: "k" }) });
  await check(workload("spiffe://acme/team/alice", issuer), verifier);
  await check(workload("spiffe://partner/team/bob", partner), verifier, subject("partner/team/bob"));
  await refused(check(workload("spiffe://acme/team/alice", partner), verifier), /not signed by a trusted key/);
  const { bytes } = await workload("spiffe://acme/team/alice", issuer).prove(subject());
  await refused(verifier.verify(bytes, subject()), /not bound/);
});

/** An identity whose key is a JWK with these further members. */
const signing = ({ privateKey }, members) =>
  jwtIdentity({ key: JSON.stringify({ ...privateKey.export({ format: "jwk" }), ...members }), issuer: "hq" });

test.each([
  ["a new id", ["1", "2"]],
  ["the old id", ["1", "1"]],
  ["no id", []],
])("a JWKS address is fetched once, and again for a new key with %s", async (_what, ids) => {
  const { host, routes, requests, tls } = await website();
  const next = keyPair();
  routes["/jwks"] = { keys: [{ ...issuer.jwk, kid: ids[0] }] };
  const verifier = jwtVerifier({ keys: { url: `https://${host}/jwks` }, issuer: "hq", ...tls });
  const [first, second] = [issuer, next].map((keys, index) => signing(keys, { kid: ids[index] }));
  advance(0);
  await Promise.all([check(first, verifier), check(first, verifier)]);
  await refused(check(second, verifier), /not signed by a trusted key/);
  expect(requests).toHaveLength(1);

  routes["/jwks"] = (response) => response.writeHead(503).end();
  advance(6);
  await refused(check(second, verifier), /status was 503/, "unavailable");
  await check(first, verifier);

  routes["/jwks"] = { keys: [{ ...next.jwk, kid: ids[1] }] };
  advance(6);
  await check(second, verifier);
  await refused(check(first, verifier), /not signed by a trusted key/);
});

test("the relay too takes up a new key that has no id", async () => {
  let current = issuer;
  const server = createServer((_request, response) => response.end(JSON.stringify({ keys: [current.jwk] })));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const jwks = `http://127.0.0.1:${server.address().port}/`;
  const { url } = await testRelay({ jwt: { jwks, issuer: "hq", audience: "conclave" } });
  const connect = async () => connected(url, { token: await mint({ iss: "hq" }, current) });
  await connect();
  current = keyPair();
  advance(6);
  expect((await connect()).status).toBe("connected");
});

test("a missing or empty JWKS refuses nobody for good", async () => {
  const { host, routes, tls } = await website();
  const attempt = () =>
    check(signing(issuer), jwtVerifier({ keys: { url: `https://${host}/jwks` }, issuer: "hq", ...tls }));
  await refused(attempt(), /status was 404/, "unavailable");
  routes["/jwks"] = { keys: [] };
  await refused(attempt(), /no usable signing key/, "unavailable");
});

test("a JWK's id, algorithm and operations are heeded", async () => {
  const rsa = keyPair("rsa", { modulusLength: 2048 });
  const trusting = (members) =>
    jwtVerifier({ keys: JSON.stringify({ keys: [issuer.jwk, { ...rsa.jwk, ...members }] }) });
  const identity = signing(rsa, { kid: "k", alg: "PS256" });
  await check(identity, trusting({ kid: "k", alg: "PS256", key_ops: ["verify"] }));
  for (const members of [{ kid: "other" }, { alg: "RS256" }, { use: "enc" }, { key_ops: ["encrypt"] }]) {
    await refused(check(identity, trusting(members)), /not signed by a trusted key/);
  }
  expect(() => signing(rsa, { alg: "HS256" })).toThrow(failure(/cannot sign JWTs/));
});

test("an issuer's clock may be a minute ahead, and expiry has no allowance", async () => {
  advance(0);
  const [alice, now, verifier] = [subject(), Date.now(), jwtVerifier({ keys: issuer.publicKey })];
  const { bytes } = await fetched({ nbf: Math.floor(now / 1000) }).prove(alice);
  const after = (seconds) => verifier.verify(bytes, alice, { at: new Date(now + seconds * 1000) });
  await Promise.all([after(-59), after(599)]);
  await refused(after(-62), /not valid yet/);
  for (const seconds of [601, 700]) await refused(after(seconds), /expired/);
});

test("an expiry beyond the last date is taken as that date", async () => {
  expect((await fetched({ exp: 1e16 }).prove(subject())).expiresAt).toEqual(new Date(8.64e15));
});

test("an issuer or audience that is no text is refused at once", () => {
  for (const bad of [{ issuer: "" }, { issuer: null }, { audience: "" }, { audience: [] }]) {
    expect(() => jwtVerifier({ keys: issuer.publicKey, ...bad })).toThrow(failure(/issuer and audience/));
    expect(() => jwtIdentity({ key: issuer.key, ...bad })).toThrow(failure(/issuer and audience/));
  }
});

test("a JWKS address needs HTTPS and an issuer", () => {
  expect(() => jwtVerifier({ keys: { url: "http://keys.invalid/" }, issuer: "hq" })).toThrow(failure(/https/));
  expect(() => jwtVerifier({ keys: { url: "https://keys.invalid/" } })).toThrow(failure(/issuer/));
});

test("a token is renewed at half its life, and serves on while the issuer is down", async () => {
  const alice = subject();
  const getToken = vi.fn(({ thumbprint }) => mint({ cnf: { jkt: thumbprint } }));
  const identity = jwtIdentity({ getToken });
  advance(0);
  const [first] = await Promise.all([identity.prove(alice), identity.prove(alice)]);
  advance(299);
  expect(await identity.prove(alice)).toBe(first);
  expect(getToken).toHaveBeenCalledTimes(1);
  advance(2);
  const second = await identity.prove(alice);
  expect(second.expiresAt.getTime()).toBeGreaterThan(first.expiresAt.getTime());

  getToken.mockRejectedValue(new Error("down"));
  advance(599);
  expect(await identity.prove(alice)).toBe(second);
  advance(2);
  await refused(identity.prove(alice), /provider failed/, "unavailable");
});

test("replaced key files take effect at once", async () => {
  const [key, keys, next, alice] = [file(issuer.key), file(issuer.publicKey), keyPair(), subject()];
  const [identity, verifier] = [jwtIdentity({ key }), jwtVerifier({ keys })];
  await check(identity, verifier, alice);
  writeFileSync(keys.file, next.publicKey);
  await refused(check(identity, verifier, alice), /not signed by a trusted key/);
  writeFileSync(key.file, next.key);
  await check(identity, verifier, alice);
});
