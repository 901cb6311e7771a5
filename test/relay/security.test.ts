import { appendFileSync, readFileSync, renameSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { jwtIdentity } from "agent-conclave/identity";
import { SignJWT, UnsecuredJWT } from "jose";
import { afterEach, describe, expect, onTestFinished, test, vi } from "vitest";
import { createApiKey, revokeApiKeys } from "../../src/relay/auth/api-keys.js";
import { connect } from "../../src/transport/connect.js";
import { advance, CA, certify, file, keyPair, refused, subject, svid } from "../identity/support.js";
import { connected, newTopic, reader, records } from "../support/logs.js";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";

vi.mock("node:fs", async (original) => {
  const fs = await original();
  return { ...fs, readFileSync: vi.fn(fs.readFileSync), truncateSync: vi.fn(fs.truncateSync) };
});

afterEach(() => vi.unstubAllEnvs().useRealTimers());

const denied = (promise, reason) => refused(promise, reason, "unauthenticated");
const newKeysFile = () => join(tempDir(), "keys.txt");
const serverCertificate = () => certify(["subjectAltName=IP:127.0.0.1"]);
const tlsFiles = ({ certificate, key }) => ({ certFile: file(certificate).file, keyFile: file(key).file });
const asSavedOnWindows = (text) => Buffer.from(`\ufeff${text.replaceAll("\n", " \r\n")}`, "utf16le");

function recordingLogger() {
  const lines = [];
  const log = (fields, message) => lines.push(JSON.stringify({ ...fields, message }));
  return { lines, logger: { debug: log, info: log, warn: log, error: log } };
}

test("beyond loopback the relay needs both TLS and authentication, or insecure", async () => {
  // This spelling binds to loopback, but is not one that the guard takes for it.
  const host = "127.1";
  const [tls, apiKeysFile] = [tlsFiles(serverCertificate()), file("").file];
  await refused(testRelay({ host }), /without TLS .* and authentication .*--insecure/, "invalid_argument");
  await refused(testRelay({ host, tls }), /without authentication/, "invalid_argument");
  await refused(testRelay({ host, apiKeysFile }), /without TLS [^)]*\)\./, "invalid_argument");
  expect((await testRelay({ host, tls, apiKeysFile })).url).toMatch(/^grpcs:/);
  expect((await testRelay({ host, insecure: true })).url).toMatch(/^grpc:/);
});

describe("API keys", () => {
  test("are stored hashed, admit their holder, and reach no log", async () => {
    const apiKeysFile = newKeysFile();
    const key = createApiKey({ file: apiKeysFile, name: "team-a" });
    const { lines, logger } = recordingLogger();
    const proxy = await startProxy((await testRelay({ apiKeysFile, logger })).url);
    const stored = readFileSync(apiKeysFile, "utf8");
    expect([stored, statSync(apiKeysFile).mode & 0o777]).toEqual([
      expect.stringMatching(/^team-a sha256:\w{64}\n$/),
      0o600,
    ]);

    await denied(connected(proxy.url), /needs an API key/);
    await denied(connected(proxy.url, { token: `${key}x` }), /unknown or revoked/);
    await denied(connected(proxy.url, { token: stored.split(":")[1] }), /unknown or revoked/);
    expect(proxy.counts.connections).toBe(3);
    vi.stubEnv("CONCLAVE_API_KEY", `${key}\r\n`);
    expect(await (await connected(proxy.url)).head(newTopic())).toBe(0);
    expect(lines.join()).toContain("key:team-a");
    expect(lines.join()).not.toContain(key.slice(5));
  });

  test("work as soon as they are made, and revoking one ends its open links only", async () => {
    const apiKeysFile = file("# the teams").file;
    const proxy = await startProxy((await testRelay({ apiKeysFile })).url);
    let token = createApiKey({ file: apiKeysFile, name: "leaver" });
    const leaver = await connected(proxy.url, { token: () => token });
    const stayer = await connected(proxy.url, { token: createApiKey({ file: apiKeysFile, name: "stayer" }) });
    const topic = newTopic();
    const reading = reader(leaver, topic).take(1);
    expect(revokeApiKeys({ file: apiKeysFile, name: "leaver" })).toBe(1);
    await denied(reading, /revoked/);
    await denied(leaver.append(topic, records("a")), /revoked/);
    await stayer.append(topic, records("b"));
    // Two first links, one try after the revocation, and one for the append.
    expect(proxy.counts.connections).toBe(4);

    token = createApiKey({ file: apiKeysFile, name: "leaver" });
    expect(await reader(leaver, topic).texts(1)).toEqual(["b"]);
    expect(() => revokeApiKeys({ file: apiKeysFile, name: "nobody" })).toThrow(/no key named/);
    expect(() => createApiKey({ file: apiKeysFile, name: "a\nb" })).toThrow(/name must be/);
  });

  test("a flood of wrong ones neither fills the log nor has the file read for each", async () => {
    vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
    const { lines, logger } = recordingLogger();
    const apiKeysFile = file("").file;
    const { url } = await testRelay({ apiKeysFile, logger });
    vi.mocked(readFileSync).mockClear();
    for (let count = 0; count < 30; count++) await denied(connected(url, { token: "wrong" }), /unknown/);
    expect(readFileSync).not.toHaveBeenCalledWith(apiKeysFile);
    vi.advanceTimersByTime(1000);
    expect(lines.filter((line) => line.includes("unknown"))).toHaveLength(20);
    expect(JSON.parse(lines.at(-1)).omitted).toBe(10);
  });

  test("a revocation that is cut short after its write has taken effect", async () => {
    const apiKeysFile = newKeysFile();
    const [kept, revoked] = ["kept", "revoked"].map((name) => createApiKey({ file: apiKeysFile, name }));
    vi.mocked(truncateSync).mockImplementationOnce(() => {});
    revokeApiKeys({ file: apiKeysFile, name: "revoked" });
    const { url } = await testRelay({ apiKeysFile });
    await denied(connected(url, { token: revoked }), /revoked/);
    await connected(url, { token: kept });
  });

  test("a file saved on Windows reads and grows like a clean one", async () => {
    const apiKeysFile = newKeysFile();
    const first = createApiKey({ file: apiKeysFile, name: "first" });
    writeFileSync(apiKeysFile, asSavedOnWindows(readFileSync(apiKeysFile, "utf8")));
    const second = createApiKey({ file: apiKeysFile, name: "second" });
    const { url } = await testRelay({ apiKeysFile });
    for (const token of [first, second]) expect((await connected(url, { token })).status).toBe("connected");
  });

  test("a bad line stops a start but not a running relay, and a missing file admits nobody", async () => {
    const apiKeysFile = newKeysFile();
    const token = createApiKey({ file: apiKeysFile, name: "a" });
    const { lines, logger } = recordingLogger();
    const { url } = await testRelay({ apiKeysFile, logger });
    appendFileSync(apiKeysFile, `pasted ${token}\n`);
    await refused(testRelay({ apiKeysFile }), /^Line 2 (?!.*cnvk_)/, "invalid_argument");
    await refused(testRelay({ apiKeysFile: file("a argon9:00").file }), /Upgrade/, "unsupported_version");
    const client = await connected(url, { token });
    expect(lines.join()).toMatch(/^(?!.*cnvk_).*Line 2/);

    renameSync(apiKeysFile, `${apiKeysFile}.away`);
    await expect.poll(() => client.status).toBe("reconnecting");
    await expect(connect(url, { auth: { token }, timeoutMs: 200 })).rejects.toMatchObject({ code: "unavailable" });
    renameSync(`${apiKeysFile}.away`, apiKeysFile);
    expect(await client.head(newTopic())).toBe(0);
  });
});

describe("JWTs", () => {
  const rules = { issuer: "https://issuer.example", audience: "relay" };
  const now = () => Math.floor(Date.now() / 1000);
  const claims = (changes) => ({ iss: rules.issuer, aud: rules.audience, sub: "agent", exp: now() + 600, ...changes });
  const sign = (keys, changes = {}, kid = "one") =>
    new SignJWT(claims(changes)).setProtectedHeader({ alg: "ES256", kid }).sign(keys.privateKey);
  const keySet = (keys, kid = "one") => JSON.stringify({ keys: [{ ...keys.jwk, kid }] });

  test("need the right signature, issuer, audience and time", async () => {
    const keys = keyPair();
    const apiKeysFile = newKeysFile();
    const key = createApiKey({ file: apiKeysFile, name: "beside" });
    const { url } = await testRelay({ apiKeysFile, jwt: { ...rules, jwks: file(keySet(keys)).file } });
    const withPublicKey = new SignJWT(claims()).setProtectedHeader({ alg: "HS256" }).sign(Buffer.from(keys.publicKey));
    for (const [token, reason] of [
      [await sign(keys, { iss: "https://other.example" }), /"iss"/],
      [await sign(keys, { aud: "other" }), /"aud"/],
      [await sign(keys, { exp: undefined }), /"exp"/],
      [await sign(keys, { sub: undefined }), /"sub"/],
      [await sign(keys, { nbf: now() + 500 }), /"nbf"/],
      [await sign(keys, { exp: now() - 1 }), /expired/],
      [await sign(keyPair()), /not signed/],
      [await withPublicKey, /not signed/],
      [new UnsecuredJWT(claims()).encode(), /not signed/],
      ["junk", /no JWT/],
    ]) {
      await denied(connected(url, { token }), reason);
    }
    for (const token of [await sign(keys), key]) expect((await connected(url, { token })).status).toBe("connected");
  });

  test("an agent's proof of its name, which others see, is no credential", async () => {
    const keys = keyPair();
    const { url } = await testRelay({ jwt: { ...rules, jwks: file(keySet(keys)).file } });
    const getToken = ({ binding }) => sign(keys, { aud: [rules.audience, binding] });
    for (const identity of [jwtIdentity({ key: keys.key, ...rules }), jwtIdentity({ getToken })]) {
      const { token } = JSON.parse(Buffer.from((await identity.prove(subject())).bytes.subarray(2)).toString());
      await denied(connected(url, { token }), /bound to a key/);
    }
  });

  test("expire on an open link, where a function's fresh token carries the read on", async () => {
    const keys = keyPair();
    const { url } = await testRelay({ jwt: { ...rules, jwks: file(keySet(keys)).file } });
    const fixed = await connected(url, { token: await sign(keys) });
    const token = vi.fn(() => sign(keys));
    const renewing = await connected(url, { token });
    const topic = newTopic();
    const [ending, lasting] = [reader(fixed, topic).take(1), reader(renewing, topic).texts(1)];
    advance(601);
    await denied(ending, /expired/);
    await renewing.append(topic, records("fresh"));
    expect([await lasting, token.mock.calls.length]).toEqual([["fresh"], 2]);
  });

  test("keys come from a URL, whose outage is no refusal, and follow its rotation", async () => {
    const [old, next] = [keyPair(), keyPair()];
    let [status, body] = [503, keySet(old)];
    const server = createServer((_request, response) => response.writeHead(status).end(body));
    await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
    onTestFinished(() => void server.close());
    const { lines, logger } = recordingLogger();
    const { url } = await testRelay({ logger, jwt: { ...rules, jwks: `http://127.0.0.1:${server.address().port}/` } });
    const waiting = connected(url, { token: await sign(old) });
    await vi.waitFor(() => expect(lines.join()).toContain("503"), 60_000);
    status = 200;
    advance(10);
    await waiting;
    body = keySet(next, "two");
    advance(10);
    await connected(url, { token: await sign(next, {}, "two") });
    await denied(connected(url, { token: await sign(old) }), /not signed/);
    const inClear = `http://localhost.:${server.address().port}/`;
    await refused(testRelay({ jwt: { ...rules, jwks: inClear } }), /https/, "invalid_argument");
  });
});

describe("TLS", () => {
  test("carries records, and a client refuses a certificate that it cannot trust", async () => {
    const server = serverCertificate();
    const saved = { certificate: asSavedOnWindows(server.certificate), key: asSavedOnWindows(server.key) };
    const { url } = await testRelay({ tls: tlsFiles(saved) });
    const client = await connected(url, { tls: { ca: saved.certificate } });
    const topic = newTopic();
    await client.append(topic, records("sealed"));
    expect(await reader(client, topic).texts(1)).toEqual(["sealed"]);
    await refused(connected(url), /not trusted.*auth\.tls\.ca/);
    await refused(connected(url.replace("127.0.0.1", "localhost"), { tls: { ca: server.certificate } }), /ALTNAME/);
    await refused(connect(url.replace("grpcs:", "grpc:"), { timeoutMs: 200 }), /grpcs:\/\//, "unavailable");
    await refused(
      testRelay({ tls: tlsFiles({ ...server, key: keyPair().key }) }),
      /does not belong/,
      "invalid_argument",
    );
  });

  const hasIpv6 = Object.values(networkInterfaces())
    .flat()
    .some(({ address }) => address === "::1");

  test.runIf(hasIpv6)("an IPv6 address is checked against the certificate", async () => {
    const reach = async (server) =>
      connected((await testRelay({ host: "::1", tls: tlsFiles(server) })).url, { tls: { ca: server.certificate } });
    expect((await reach(certify(["subjectAltName=IP:::1"]))).status).toBe("connected");
    await refused(reach(serverCertificate()), /ALTNAME/);
  });

  test("a renewed certificate is served without a restart, and half a renewal changes nothing", async () => {
    const [old, next] = [serverCertificate(), serverCertificate()];
    const tls = tlsFiles(old);
    const { lines, logger } = recordingLogger();
    const { url } = await testRelay({ tls, logger });
    writeFileSync(tls.certFile, next.certificate);
    await expect.poll(() => lines.join()).toContain("stay in use");
    const early = await connected(url, { tls: { ca: old.certificate } });
    writeFileSync(tls.keyFile, next.key);
    await expect.poll(() => lines.join()).toContain("reloaded");
    await connected(url, { tls: { ca: next.certificate } });
    await refused(connected(url, { tls: { ca: old.certificate } }), /not trusted/);
    expect(await early.head(newTopic())).toBe(0);
  });

  test("mutual TLS admits its authority's clients until they expire, and with keys needs both", async () => {
    const [server, authority] = [serverCertificate(), certify(CA)];
    const tls = { ...tlsFiles(server), clientCaFile: file(authority.certificate).file };
    const holding = ({ certificate, key }) => ({ tls: { ca: server.certificate, cert: certificate, key } });
    const member = holding(certify(svid("spiffe://example/agent"), { issuer: authority }));
    const { url } = await testRelay({ tls });
    await denied(connected(url, holding({})), /client certificate/);
    await denied(connected(url, holding(certify(svid("spiffe://example/agent")))), /client certificate/);

    const apiKeysFile = newKeysFile();
    const token = createApiKey({ file: apiKeysFile, name: "a" });
    const both = await testRelay({ tls, apiKeysFile });
    await denied(connected(both.url, member), /API key/);
    await denied(connected(both.url, { ...holding({}), token }), /client certificate/);
    await connected(both.url, { ...member, token });

    const reading = reader(await connected(url, member), newTopic()).take(1);
    advance(2 * 86_400);
    await denied(reading, /expired/);
  });
});
