import { sign } from "node:crypto";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { authorityIdentity, authorityVerifier } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { createAuthority, createHolderKey, signCertificate } from "../../src/identity/issuing.js";
import { CLI, run, tempDir } from "../support/processes.js";
import { advance, check, failure, keyPair, refused, subject } from "./support.js";

const holder = createHolderKey();
const certify = (authority, options) =>
  signCertificate({ authority, publicKey: holder.publicKey, name: "acme/team/alice", ...options });
const identityOf = ({ certificate }) => authorityIdentity({ certificate, key: holder.key });

/** The certificate with its bytes changed. */
function rewritten({ certificate }, change) {
  const [begin, ...lines] = certificate.trim().split("\n");
  const end = lines.pop();
  return { certificate: `${begin}\n${change(Buffer.from(lines.join(""), "base64")).toString("base64")}\n${end}` };
}

test("a certificate gives its groups under its own authority, and nothing under another", async () => {
  const [ours, theirs] = [createAuthority(), createAuthority()];
  const identity = identityOf(certify(ours, { groups: ["ops"] }));
  const both = authorityVerifier({ authority: theirs.certificate + ours.certificate });
  expect(await check(identity, both)).toEqual({ groups: ["ops"] });
  await refused(
    check(identity, authorityVerifier({ authority: theirs.certificate })),
    /not come from a trusted authority/,
  );
});

test("an authority's limits bind whoever has its key", async () => {
  const authority = createAuthority({ names: ["acme/team/*"], groups: ["dev"], ttlSeconds: 3600 });
  const verifier = authorityVerifier({ authority: authority.certificate });
  const cases = [
    [{ name: "acme/ops/root" }, { names: ["acme/ops/root"] }, /may not sign the name/],
    [{ groups: ["ops"] }, { groups: ["ops"] }, /may not grant the group/],
    [{ ttlSeconds: 7200 }, { notAfter: Date.now() + 7_200_000 }, /expires before/],
  ];
  for (const [request, claims, reason] of cases) {
    expect(() => certify(authority, request)).toThrow(failure(reason, "not_permitted"));
    const beyond = rewritten(certify(authority), (bytes) => {
      const content = JSON.stringify({ ...JSON.parse(bytes.subarray(65)), ...claims });
      const key = { key: authority.key, dsaEncoding: "ieee-p1363" };
      const signature = sign("sha256", Buffer.from(`Conclave 1 certificate\0${content}`), key);
      return Buffer.concat([bytes.subarray(0, 1), signature, Buffer.from(content)]);
    });
    await refused(check(identityOf(beyond), verifier, subject(request.name)), reason);
  }
});

test("a blocklisted certificate stays out with the other form of its signature", async () => {
  const authority = createAuthority();
  const issued = certify(authority);
  const order = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
  const twin = rewritten(issued, (bytes) => {
    bytes.write((order - BigInt(`0x${bytes.toString("hex", 33, 65)}`)).toString(16).padStart(64, "0"), 33, "hex");
    return bytes;
  });
  for (const { fingerprint } of [issued, authority]) {
    const verifier = authorityVerifier({ authority: authority.certificate, blocklist: [fingerprint] });
    for (const each of [issued, twin]) await refused(check(identityOf(each), verifier), /blocklist/);
  }
});

test("mix-ups are named", async () => {
  const authority = createAuthority();
  const issued = certify(authority, { ttlSeconds: 60 });
  expect(() => certify({ ...authority, key: holder.key })).toThrow(failure(/does not belong/));
  expect(() => certify(authority, { publicKey: holder.key })).toThrow(failure(/public key only/));
  expect(() => certify(authority, { publicKey: keyPair("ed25519", {}).publicKey })).toThrow(failure(/P-256/));
  expect(() => authorityVerifier({ authority: issued.certificate })).toThrow(failure(/no CONCLAVE AUTHORITY/));
  expect(() => identityOf(rewritten(issued, (bytes) => bytes.fill(32, 70, 71)))).toThrow(failure(/damaged/));
  expect(() => identityOf(rewritten(issued, (bytes) => bytes.fill(2, 0, 1)))).toThrow(
    failure(/newer/, "unsupported_version"),
  );
  await refused(identityOf(issued).prove(subject("acme/team/bob")), /is for "acme\/team\/alice"/, "invalid_argument");
  await refused(
    authorityIdentity({ ...issued, key: authority.key }).prove(subject()),
    /private key/,
    "invalid_argument",
  );
  advance(61);
  await refused(identityOf(issued).prove(subject()), /expired/, "unauthenticated");
});

test("conclave ca makes an authority, a key pair and a certificate, and replaces no file", async () => {
  const cwd = tempDir();
  const ca = (...args) => run(CLI, ["ca", ...args], { cwd });
  const at = (name) => ({ file: join(cwd, name) });
  expect(await ca("init", "--names", "acme/*", "--groups", "ops,dev")).toMatchObject({ code: 0, stderr: "" });
  await ca("keygen", "alice");
  const signed = await ca("sign", "alice.pub", "--name", "acme/team/alice", "--groups", "ops", "--ttl", "2d", "--json");
  expect(readFileSync(at("alice.crt").file, "utf8")).toContain(JSON.parse(signed.stdout).fingerprint);
  const identity = authorityIdentity({ certificate: at("alice.crt"), key: at("alice.key") });
  expect(await check(identity, authorityVerifier({ authority: at("ca.crt") }))).toEqual({ groups: ["ops"] });
  for (const name of ["ca.key", "alice.key"]) expect(statSync(at(name).file).mode & 0o777).toBe(0o600);

  const beyond = await ca("sign", "alice.pub", "--name", "other/team/alice", "--out", "other.crt");
  expect(beyond).toMatchObject({ code: 4, stderr: expect.stringContaining("may not sign the name") });
  writeFileSync(at("old.crt").file, "keep");
  expect(await ca("init", "--out", "old")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("exists already"),
  });
  expect([readFileSync(at("old.crt").file, "utf8"), existsSync(at("old.key").file)]).toEqual(["keep", false]);
});
