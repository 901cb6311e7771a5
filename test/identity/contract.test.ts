import { writeFileSync } from "node:fs";
import * as identity from "agent-conclave/identity";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createAuthority, createHolderKey, signCertificate } from "../../src/identity/issuing.js";
import {
  advance,
  CA,
  certify,
  check,
  edited,
  failure,
  file,
  keyPair,
  refused,
  subject,
  svid,
  website,
} from "./support.js";

const SECRET = "0123456789abcdef0123456789abcdef";
const anyName = { subjects: [{ subject: "*", names: ["*"] }] };

/** Each gives an identity for acme/team/alice and the way to its verifier. `source` wraps every key and certificate. */
const KINDS = {
  secret: async () => ({
    prover: identity.sharedSecret(SECRET),
    verifier: (options) => identity.sharedSecret(SECRET, options),
  }),
  jwt: async (source) => {
    const { key, jwk } = keyPair();
    const keys = source(JSON.stringify({ keys: [jwk] }, null, 2));
    return {
      prover: identity.jwtIdentity({ key: source(key) }),
      verifier: (options) => identity.jwtVerifier({ keys, ...anyName, ...options }),
    };
  },
  x509: async (source) => {
    const root = certify(CA, { days: 10 });
    const { certificate, key } = certify(svid("spiffe://acme/team/alice"), { issuer: root });
    return {
      prover: identity.x509Identity({ certificate: source(certificate), key: source(key) }),
      verifier: (options) => identity.x509Verifier({ bundle: source(root.certificate), ...anyName, ...options }),
    };
  },
  authority: async (source) => {
    const authority = createAuthority();
    const { key, publicKey } = createHolderKey();
    const { certificate } = signCertificate({
      authority: { certificate: source(authority.certificate), key: source(authority.key) },
      publicKey: source(publicKey),
      name: "acme/team/alice",
      ttlSeconds: 3600,
    });
    return {
      prover: identity.authorityIdentity({ certificate: source(certificate), key: source(key) }),
      verifier: (options) => identity.authorityVerifier({ authority: source(authority.certificate), ...options }),
    };
  },
  did: async (source) => {
    const { host, routes, tls } = await website();
    const { key, jwk } = keyPair();
    const did = `did:web:${host.replace(":", "%3A")}`;
    routes["/.well-known/did.json"] = { id: did, authentication: [{ publicKeyJwk: jwk }] };
    return {
      prover: identity.didIdentity({ did, key: source(key) }),
      verifier: (options) =>
        identity.didVerifier({ domains: [host], ...tls, tlsCa: source(tls.tlsCa), ...anyName, ...options }),
    };
  },
};

const SAVED = {
  "a BOM and CRLF": (text) => `\ufeff${text.replaceAll("\n", "\r\n")}`,
  "UTF-16LE": (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le"),
  "UTF-16BE without a BOM": (text) => Buffer.from(text, "utf16le").swap16(),
  "stray spaces": (text) => `\n  ${text.replaceAll("\n", " \n  ")}`,
};

describe.each(Object.keys(KINDS))("%s", (kind) => {
  async function setUp(source = (text) => text) {
    const made = await KINDS[kind](source);
    const alice = subject();
    return { ...made, alice, proof: (await made.prover.prove(alice)).bytes };
  }

  test("a proof holds for its own name and key, and for no other", async () => {
    const { verifier, alice, proof } = await setUp();
    expect(await verifier().verify(proof, alice)).toEqual({ groups: [] });
    await refused(verifier().verify(proof, { ...alice, name: "acme/team/bob" }), /name/);
    await refused(verifier().verify(proof, subject()), /key/);
  });

  test("names and the blocklist narrow what is trusted", async () => {
    const { verifier, alice, proof } = await setUp();
    await verifier({ names: ["acme/*"], blocklist: ["acme/team/bob"] }).verify(proof, alice);
    await refused(verifier({ names: ["acme/ops/*"] }).verify(proof, alice), /not among the trusted names/);
    for (const entry of [alice.id, alice.id.toUpperCase(), alice.name, "acme/*"]) {
      await refused(verifier({ blocklist: [entry] }).verify(proof, alice), /blocklist/);
    }
  });

  test("damage and newer versions are refused", async () => {
    const { verifier, alice, proof } = await setUp();
    const trust = verifier();
    await refused(trust.verify(new Uint8Array(), alice), /gave none/);
    await refused(trust.verify(Uint8Array.of(2, ...proof.subarray(1)), alice), /newer Conclave/);
    await refused(trust.verify(Uint8Array.of(1, (proof[1] % 5) + 1, ...proof.subarray(2)), alice), /kind/);
    const fields = Object.keys(JSON.parse(Buffer.from(proof.subarray(2)).toString()));
    const damaged = fc.oneof(
      fc.nat(proof.length - 1).map((length) => proof.subarray(0, length)),
      fc
        .tuple(fc.constantFrom(...fields), fc.jsonValue())
        .map(([key, value]) => edited(proof, () => ({ [key]: value }))),
    );
    await fc.assert(
      fc.asyncProperty(damaged, async (bytes) => void (await refused(trust.verify(bytes, alice), /refused/))),
      { seed: 5, numRuns: 100 },
    );
  });

  test("an aborted call says so", async () => {
    const { prover, verifier, alice, proof } = await setUp();
    const signal = AbortSignal.abort();
    await refused(prover.prove(alice, { signal }), /aborted/, "aborted");
    await refused(verifier().verify(proof, alice, { signal }), /aborted/, "aborted");
  });

  if (kind === "secret") return;

  test("an expired proof is refused", async () => {
    const { verifier, alice, proof } = await setUp();
    advance(86_401);
    await refused(verifier().verify(proof, alice), /expired/);
  });

  test("an expired proof can be judged as of an earlier time, by today's blocklist", async () => {
    const { verifier, alice, proof } = await setUp();
    const at = new Date();
    advance(2 * 86_400);
    expect(await verifier().verify(proof, alice, { at })).toEqual({ groups: [] });
    await refused(verifier({ blocklist: [alice.id] }).verify(proof, alice, { at }), /blocklist/);
    await refused(verifier().verify(proof, alice, { at: new Date() }), /expired/);
  });

  test.each(Object.keys(SAVED))("files saved with %s read like clean ones", async (form) => {
    const { verifier, alice, proof } = await setUp((text) => file(SAVED[form](text)));
    expect(await verifier().verify(proof, alice)).toEqual({ groups: [] });
  });
});

test("a wrong secret is refused, and a short one is not taken", async () => {
  await refused(check(identity.sharedSecret(SECRET), identity.sharedSecret(`${SECRET}!`)), /another secret/);
  for (const secret of [SECRET.slice(1), undefined]) {
    expect(() => identity.sharedSecret(secret)).toThrow(failure(/at least 32 bytes/));
  }
});

test("a blocklist file takes effect at once, and a broken one lets nobody in", async () => {
  const blocklist = file("# nobody yet\n");
  const secret = identity.sharedSecret(SECRET, { blocklist });
  await check(secret, secret);
  writeFileSync(blocklist.file, SAVED["UTF-16LE"]("acme/team/bob\n acme/team/alice  # lost laptop\n"));
  await refused(check(secret, secret), /blocklist/);
  writeFileSync(blocklist.file, "acme/team/bob, acme/team/alice");
  await refused(check(secret, secret), /one bare entry on each line/, "unavailable");
});

test("a bad key is explained without being quoted", () => {
  const { key, privateKey } = keyPair();
  const encrypted = privateKey.export({ type: "pkcs8", format: "pem", cipher: "aes-128-cbc", passphrase: "x" });
  const cases = [
    ["issuer.pem", /given as text, not as \{ file \}/],
    [{ file: `${file("").file}.missing` }, /cannot be read \(ENOENT\)/],
    [key.slice(0, 100), /cut short/],
    [encrypted, /is encrypted/],
    [keyPair("rsa", { modulusLength: 1024 }).key, /weak/],
  ];
  for (const [source, reason] of cases) expect(() => identity.jwtIdentity({ key: source })).toThrow(failure(reason));
  expect(() => identity.jwtVerifier({ keys: '{ "keys": [], }' })).toThrow(failure(/not valid JSON/));
  expect(() => identity.jwtVerifier({ keys: key })).toThrow(failure(/^[^-]*holds a private key[^-]*$/));
});
