import { chmodSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { afterEach, expect, test, vi } from "vitest";
import { addIdentityOptions, identityFromOptions } from "../../src/cli/identity-options.js";
import { createAuthority, createHolderKey, signCertificate } from "../../src/identity/issuing.js";
import { tempDir } from "../support/processes.js";
import { CA, certify, check, file, keyPair, refused, svid } from "./support.js";

const SECRET = "0123456789abcdef0123456789abcdef";
const path = (content) => file(content).file;
const command = () => addIdentityOptions(new Command().exitOverride().configureOutput({ writeErr() {} }));
const parse = async (...args) => identityFromOptions(command().parse(args, { from: "user" }).opts());

async function proveToItself(...args) {
  const { identity, trust } = await parse(...args);
  return check(identity, trust[0]);
}

afterEach(() => vi.unstubAllEnvs());

test("without options there is no identity", async () => expect(await parse()).toEqual({}));

test("a secret is the same from a file and from the environment", async () => {
  const { identity } = await parse("--secret-file", path(`\ufeff${SECRET}\r\n`));
  vi.stubEnv("CONCLAVE_SECRET", SECRET);
  expect(await check(identity, (await parse()).trust[0])).toEqual({ groups: [] });
  await refused(proveToItself("--trust-names", "acme/ops/*, other/*"), /trusted names/);
  vi.stubEnv("CONCLAVE_BLOCKLIST", path("acme/team/alice"));
  await refused(proveToItself(), /blocklist/);
});

test("a certificate's key may come from the environment", async () => {
  const [authority, { key, publicKey }] = [createAuthority(), createHolderKey()];
  const { certificate } = signCertificate({ authority, publicKey, name: "acme/team/alice", groups: ["ops"] });
  const args = ["--certificate", path(certificate), "--trust-authority", path(authority.certificate)];
  await refused(parse(...args), /CONCLAVE_IDENTITY_KEY/, "invalid_argument");
  vi.stubEnv("CONCLAVE_IDENTITY_KEY", key);
  expect(await proveToItself(...args)).toEqual({ groups: ["ops"] });
});

test("an SVID folder proves and checks, under the given rules", async () => {
  const [dir, root] = [tempDir(), certify(CA)];
  const { certificate, key } = certify(svid("spiffe://acme/ns/prod/sa/alice"), { issuer: root });
  const files = { "tls.crt": certificate, "tls.key": key, "svid_bundle.pem": root.certificate };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text);
  await refused(proveToItself("--svid-dir", dir), /may not hold/);
  await proveToItself("--svid-dir", dir, "--trust-subjects", "spiffe://acme/ns/prod/*=acme/team/*");
});

test("JWTs are signed with a key, or printed by a program", async () => {
  const { key, publicKey } = keyPair();
  const trust = ["--trust-jwt", path(publicKey), "--jwt-issuer", "hq"];
  await proveToItself("--jwt-sign", "--identity-key-file", path(key), ...trust);
  const program = path(`#!${process.execPath}
    const part = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
    const { CONCLAVE_NAME: sub, CONCLAVE_BINDING: binding } = process.env;
    const text = part({ alg: "ES256" }) + "." + part({ iss: "hq", sub, aud: ["conclave", binding], exp: Date.now() / 1000 + 600 });
    const key = { key: ${JSON.stringify(key)}, dsaEncoding: "ieee-p1363" };
    console.log(text + "." + require("node:crypto").sign("sha256", Buffer.from(text), key).toString("base64url"));`);
  await refused(proveToItself("--jwt-program", program, ...trust), /gave no JWT \(EACCES\)/, "unavailable");
  chmodSync(program, 0o700);
  await proveToItself("--jwt-program", program, ...trust);
});

test("a DID is checked against the listed domains", async () => {
  const args = ["--did", "did:web:acme.invalid", "--identity-key-file", path(keyPair().key)];
  await refused(proveToItself(...args, "--trust-did", "a.invalid,b.invalid"), /not listed/);
});

test("options that conflict or would do nothing are refused", async () => {
  const secret = ["--secret-file", path(SECRET)];
  await refused(parse(...secret, "--jwt-program", "token"), /one identity/, "invalid_argument");
  await refused(parse(...secret, "--trust-subjects", "a=b/*"), /applies to/, "invalid_argument");
  await refused(parse("--blocklist", path("")), /narrow/, "invalid_argument");
  await refused(parse("--identity-key-file", path("")), /proves nothing/, "invalid_argument");
});

test("a repeated option adds to its list or is refused, and never replaces the first", async () => {
  const secret = ["--secret-file", path(SECRET)];
  await proveToItself(...secret, "--trust-names", "acme/*", "--trust-names", "other/*");
  const twice = parse(...secret, "--blocklist", path("acme/team/alice"), "--blocklist", path(""));
  await expect(twice).rejects.toThrow(/only once/);
  vi.stubEnv("CONCLAVE_BLOCKLIST", path("acme/team/alice"));
  await proveToItself(...secret, "--blocklist", path(""));
});
