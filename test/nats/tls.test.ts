import { describe, expect, test } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { CA, certify, file } from "../identity/support.js";
import { connected, newTopic } from "../support/logs.js";
import { hasNats, startNats } from "../support/nats.js";

async function secureNats({ names = "IP:127.0.0.1", verify = false } = {}) {
  const issuer = certify(CA);
  const { certificate, key } = certify([`subjectAltName=${names}`], { issuer });
  const [certFile, keyFile, caFile] = [certificate, key, issuer.certificate].map((pem) => file(pem).file);
  const { port } = await startNats({
    config: `tls { cert_file: "${certFile}", key_file: "${keyFile}", ca_file: "${caFile}", verify: ${verify}, timeout: 60 }`,
  });
  return { url: `tls://127.0.0.1:${port}`, issuer, ca: issuer.certificate };
}

describe.runIf(hasNats)("NATS over TLS", () => {
  test("works with the right authority, and with no other", async () => {
    const { url, ca } = await secureNats();
    expect(await (await connected(url, { tls: { ca } })).head(newTopic())).toBe(0);
    for (const auth of [undefined, { tls: { ca: certify(CA).certificate } }]) {
      await expect(connected(url, auth)).rejects.toMatchObject({ code: "untrusted" });
    }
  });

  test("checks the certificate against the address", async () => {
    const { url, ca } = await secureNats({ names: "DNS:localhost" });
    await expect(connected(url, { tls: { ca } })).rejects.toMatchObject({ code: "untrusted" });
    expect((await connected(url.replace("127.0.0.1", "localhost"), { tls: { ca } })).status).toBe("connected");
  });

  test("presents a client certificate", async () => {
    const { url, ca, issuer } = await secureNats({ verify: true });
    const { certificate: cert, key } = certify(["extendedKeyUsage=clientAuth"], { issuer });
    expect((await connected(url, { tls: { ca, cert, key } })).status).toBe("connected");
    await expect(connected(url, { tls: { ca } })).rejects.toMatchObject({ code: "unauthenticated" });
  });

  test("never falls back to a clear connection", async () => {
    const { url } = await startNats();
    await expect(connect(url.replace("nats:", "tls:"), { timeoutMs: 60_000 })).rejects.toThrow("offers no TLS");
    await expect(connected(url, { tls: { ca: certify(CA).certificate } })).rejects.toThrow("has no TLS. Use tls://");
  });
});
