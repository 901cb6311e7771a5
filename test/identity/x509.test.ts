import { sign, X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { AsnConvert } from "@peculiar/asn1-schema";
import { Certificate, id_ce_subjectAltName } from "@peculiar/asn1-x509";
import { x509Identity, x509Verifier } from "agent-conclave/identity";
import { expect, test } from "vitest";
import { tempDir } from "../support/processes.js";
import { advance, CA, certify, check, keyPair, refused, subject, svid } from "./support.js";

const ALICE = "spiffe://acme/team/alice";

/** Checks a chain whose certificates have these extensions, root first. */
function checkChain(levels, leafOptions = {}, trust = {}) {
  const chain = [];
  for (const extensions of levels) {
    chain.unshift(certify(extensions, { issuer: chain[0], ...(extensions === levels.at(-1) && leafOptions) }));
  }
  const bundle = chain.pop().certificate;
  const certificate = chain.map((each) => each.certificate).join("");
  return check(x509Identity({ certificate, key: chain[0].key }), x509Verifier({ bundle, ...trust }));
}

test("an SVID is accepted through an intermediate, with each type of key", async () => {
  const root = [...CA, "subjectAltName=URI:spiffe://acme", "nameConstraints=critical,permitted;URI:acme"];
  const subjects = [{ subject: "spiffe://acme/*", names: ["acme/team/*"], groups: ["ops"] }];
  for (const keys of [keyPair(), keyPair("ed25519", {}), keyPair("rsa", { modulusLength: 2048 })]) {
    expect(await checkChain([root, CA, svid(ALICE)], { keys }, { subjects })).toEqual({ groups: ["ops"] });
  }
});

test.each([
  ["another workload's SVID", [CA, svid("spiffe://acme/team/bob")], /may not hold/],
  ["an SVID signed by a workload", [CA, ["basicConstraints=CA:FALSE"], svid(ALICE)], /may not sign certificates/],
  ["a path that is too long", [["basicConstraints=CA:TRUE,pathlen:0"], CA, svid(ALICE)], /so many authorities/],
  [
    "a federated root's SVID for this domain",
    [[...CA, "subjectAltName=URI:spiffe://partner"], svid(ALICE)],
    /trust domain/,
  ],
  ["a name that is not permitted", [[...CA, "nameConstraints=permitted;URI:.acme"], svid(ALICE)], /trust domain/],
  ["a name that is excluded", [CA, [...CA, "nameConstraints=excluded;URI:acme"], svid(ALICE)], /trust domain/],
  ["an authority posing as a workload", [CA, [...CA, `subjectAltName=URI:${ALICE}`]], /not one that a workload/],
  [
    "an exclusion that is no host name",
    [[...CA, "nameConstraints=excluded;URI:spiffe://acme"], svid(ALICE)],
    /trust domain/,
  ],
  ...["keyCertSign", "cRLSign"].map((usage) => [
    `a workload with ${usage}`,
    [CA, [...svid(ALICE).slice(0, 2), `keyUsage=digitalSignature,${usage}`]],
    /not one that a workload/,
  ]),
  [
    "a certificate for signing code",
    [CA, [...svid(ALICE).slice(0, 3), "extendedKeyUsage=codeSigning"]],
    /another purpose/,
  ],
  ["an authority for mail", [CA, [...CA, "extendedKeyUsage=emailProtection"], svid(ALICE)], /another purpose/],
  ["two SPIFFE IDs", [CA, svid(`${ALICE},URI:spiffe://acme/team/bob`)], /exactly one URI/],
  ["no SPIFFE ID", [CA, ["subjectAltName=DNS:alice.invalid"]], /exactly one URI/],
  ["an unknown critical extension", [CA, [...svid(ALICE), "1.2.3.4=critical,ASN1:NULL"]], /critical extension/],
])("%s is refused", (_what, levels, reason) => refused(checkChain(levels), reason));

test("a SHA-1 signature is refused", () =>
  refused(checkChain([CA, svid(ALICE)], { digest: "sha1" }), /weak signature/));

test("RSA-PSS counts with SHA-256, and not with SHA-1", async () => {
  const issuer = certify(CA, { keys: keyPair("rsa", { modulusLength: 2048 }) });
  const attempt = (digest) =>
    check(
      x509Identity(certify(svid(ALICE), { issuer, digest, pss: true })),
      x509Verifier({ bundle: issuer.certificate }),
    );
  expect(await attempt("sha256")).toEqual({ groups: [] });
  await refused(attempt("sha1"), /weak signature/);
});

test("an authority's new key, certified by its old one, does not lengthen the path", async () => {
  const root = certify(["basicConstraints=CA:TRUE,pathlen:0"], { name: "acme" });
  const renewed = certify(CA, { issuer: root, name: "acme" });
  const { certificate, key } = certify(svid(ALICE), { issuer: renewed });
  const identity = x509Identity({ certificate: certificate + renewed.certificate, key });
  expect(await check(identity, x509Verifier({ bundle: root.certificate }))).toEqual({ groups: [] });
});

test("a certificate that repeats an extension is refused", async () => {
  const root = certify(CA);
  const leaf = certify(svid(ALICE), { issuer: root });
  const attempt = (more) => {
    const parsed = AsnConvert.parse(new X509Certificate(leaf.certificate).raw, Certificate);
    const { extensions } = parsed.tbsCertificate;
    extensions.push(...more(extensions));
    parsed.signatureValue = new Uint8Array(
      sign("sha256", Buffer.from(AsnConvert.serialize(parsed.tbsCertificate)), root.key),
    ).buffer;
    const certificate = new X509Certificate(Buffer.from(AsnConvert.serialize(parsed))).toString();
    return check(x509Identity({ certificate, key: leaf.key }), x509Verifier({ bundle: root.certificate }));
  };
  await attempt(() => []);
  await refused(
    attempt((all) => all.filter(({ extnID }) => extnID === id_ce_subjectAltName)),
    /trusted authority/,
  );
});

test("a wrong or expired authority, and a blocklisted certificate, are refused", async () => {
  const root = certify(CA);
  const leaf = certify(svid(ALICE), { issuer: root, days: 3 });
  const identity = x509Identity({ ...leaf, certificate: leaf.certificate + root.certificate });
  await refused(
    check(identity, x509Verifier({ bundle: certify(CA).certificate })),
    /not come from a trusted authority/,
  );
  const { serialNumber, fingerprint256 } = new X509Certificate(leaf.certificate);
  for (const entry of [
    serialNumber.toLowerCase(),
    `serial=${serialNumber}`,
    `0x${serialNumber}`,
    fingerprint256,
    ALICE,
  ]) {
    await refused(check(identity, x509Verifier({ bundle: root.certificate, blocklist: [entry] })), /blocklist/);
  }
  advance(2 * 86_400);
  await refused(
    check(x509Identity(leaf), x509Verifier({ bundle: root.certificate })),
    /authority in its chain has expired/,
  );
  advance(2 * 86_400);
  await refused(x509Identity(leaf).prove(subject()), /expired/, "unauthenticated");
});

test("rotated files are taken up, and a half-finished rotation does no harm", async () => {
  const dir = tempDir();
  const write = (name, text) => writeFileSync(join(dir, name), text);
  const [oldRoot, newRoot] = [certify(CA), certify(CA)];
  const [first, second] = [oldRoot, newRoot].map((issuer) => certify(svid(ALICE), { issuer }));
  write("tls.crt", first.certificate);
  write("tls.key", first.key);
  write("svid_bundle.pem", oldRoot.certificate);
  const [identity, verifier, alice] = [x509Identity({ dir }), x509Verifier({ dir }), subject()];
  const before = await identity.prove(alice);

  write("svid_bundle.pem", oldRoot.certificate + newRoot.certificate);
  for (const text of ["", second.certificate]) {
    write("tls.crt", text);
    await check(identity, verifier, alice);
  }
  write("tls.key", second.key);
  write("svid_bundle.pem", newRoot.certificate);
  await check(identity, verifier, alice);
  await refused(verifier.verify(before.bytes, alice), /not come from a trusted authority/);
});
