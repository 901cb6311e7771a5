import { execFileSync } from "node:child_process";
import { createECDH, createHash, generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:https";
import { join } from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { tempDir } from "../support/processes.js";

/** An agent, as an identity sees it. */
export function subject(name = "acme/team/alice") {
  const publicKey = createECDH("prime256v1").generateKeys();
  return { name, publicKey, id: createHash("sha256").update(publicKey).digest("hex") };
}

export function keyPair(type = "ec", options = { namedCurve: "P-256" }) {
  const { privateKey, publicKey } = generateKeyPairSync(type, options);
  return {
    privateKey,
    key: privateKey.export({ type: "pkcs8", format: "pem" }),
    publicKey: publicKey.export({ type: "spki", format: "pem" }),
    jwk: publicKey.export({ format: "jwk" }),
  };
}

export const check = async (identity, verifier, agent = subject()) =>
  verifier.verify((await identity.prove(agent)).bytes, agent);

export const refused = (promise, reason, code = "untrusted") =>
  expect(promise).rejects.toMatchObject({ code, message: expect.stringMatching(reason) });

export const failure = (reason, code = "invalid_argument") =>
  expect.objectContaining({ code, message: expect.stringMatching(reason) });

/** Moves the clock and leaves timers alone. */
export function advance(seconds) {
  vi.setSystemTime(Date.now() + seconds * 1000);
  onTestFinished(() => vi.useRealTimers());
}

/** A proof with its body changed. */
export function edited(proof, edit) {
  const body = JSON.parse(Buffer.from(proof.subarray(2)).toString());
  return Buffer.concat([proof.subarray(0, 2), Buffer.from(JSON.stringify({ ...body, ...edit(body) }))]);
}

export function file(content) {
  const path = join(tempDir(), "file");
  writeFileSync(path, content);
  return { file: path };
}

/** A certificate made by OpenSSL, self-signed unless it has an issuer. */
export function certify(extensions, { issuer, days = 1, keys = keyPair(), digest = "sha256", name, pss } = {}) {
  const args = [
    "req",
    "-x509",
    "-config",
    file("").file,
    "-key",
    file(keys.key).file,
    "-subj",
    `/O=${name ?? randomUUID()}`,
    "-days",
    `${days}`,
  ];
  if (issuer) args.push("-CA", file(issuer.certificate).file, "-CAkey", file(issuer.key).file);
  if (pss) args.push("-sigopt", "rsa_padding_mode:pss");
  const out = file("").file;
  execFileSync("openssl", [...args, `-${digest}`, "-out", out, ...extensions.flatMap((each) => ["-addext", each])]);
  return { key: keys.key, certificate: readFileSync(out, "utf8") };
}

export const CA = ["basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign,cRLSign"];

export const svid = (id) => [
  `subjectAltName=URI:${id}`,
  "basicConstraints=critical,CA:FALSE",
  "keyUsage=critical,digitalSignature",
  "extendedKeyUsage=serverAuth,clientAuth",
];

/** An HTTPS server on loopback. Each route is a JSON document or a handler. */
export async function website() {
  const { certificate, key } = certify(["subjectAltName=IP:127.0.0.1"]);
  const routes = {};
  const requests = [];
  const server = createServer({ cert: certificate, key }, (request, response) => {
    requests.push(request.url);
    const route = routes[request.url];
    if (typeof route === "function") route(response);
    else response.writeHead(route ? 200 : 404).end(JSON.stringify(route));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return {
    host: `127.0.0.1:${server.address().port}`,
    routes,
    requests,
    tls: { tlsCa: certificate, timeoutMs: 60_000 },
  };
}
