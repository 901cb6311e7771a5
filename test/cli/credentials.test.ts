import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CA, certify, svid } from "../identity/support.js";
import { hasNats, startNats } from "../support/nats.js";
import { operatorSetUp } from "../support/nats-operator.js";
import { built, tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { CHANNEL, expectFailure, file, guardedRelay, libraryAgent, statuses, user } from "./support.js";

test("credentials never go to an address that came from a token, then or later", async () => {
  const guarded = await guardedRelay();
  const { apiKey } = guarded;
  const channel = await (await libraryAgent("alice", guarded.url, { auth: { token: apiKey } })).create(CHANNEL);
  const token = await channel.invite();
  const bob = user("bob", { CONCLAVE_API_KEY: apiKey });
  expectFailure(
    await bob.run(["join", token]),
    4,
    /No credentials go to an address that came from a token.*--relay grpc:/,
  );
  await bob.ok("join", token, "--relay", guarded.url);

  // Carol joins at an open relay. Later the same address asks for the key that she has for another.
  const proxy = await startProxy((await testRelay()).url);
  const open = await (await libraryAgent("alice", proxy.url)).create(CHANNEL);
  const carol = user("carol", { CONCLAVE_API_KEY: apiKey, CONCLAVE_RELAY: guarded.url });
  await carol.ok("join", await open.invite());
  expectFailure(await carol.run(["join", token]), 2, /token is for the relay.*another --home/);
  proxy.retarget(guarded.url);
  expectFailure(await carol.run(["channels"]), 4, /No credentials go/);
});

test("doctor tells a bad certificate from a bad key, and notices a wrong clock", async () => {
  const { certificate, key } = certify(["subjectAltName=IP:127.0.0.1"]);
  const { url, apiKey } = await guardedRelay({ tls: { certFile: file(certificate), keyFile: file(key) } });
  const [authority, fastClock] = [join(tempDir(), "ca.pem"), built("test/programs/fast-clock.mjs")];
  writeFileSync(authority, `\ufeff${certificate.replaceAll("\n", "\r\n")}`, "utf16le");
  const someone = user("alice", { CONCLAVE_RELAY: url });
  const doctor = (env) => someone.run(["doctor", "--json", "--timeout", "60"], { env });

  const untrusted = await doctor({});
  expect([untrusted.code, statuses(untrusted)]).toMatchObject([4, { relay: "ok", tls: "fail", credentials: "skip" }]);
  expect(untrusted.stdout).toContain("--relay-ca");
  expect(statuses(await doctor({ CONCLAVE_RELAY_CA: authority }))).toMatchObject({ tls: "ok", credentials: "fail" });
  const skewed = await doctor({
    CONCLAVE_RELAY_CA: authority,
    CONCLAVE_API_KEY: apiKey,
    NODE_OPTIONS: `--import ${fastClock}`,
  });
  expect(statuses(skewed)).toMatchObject({ credentials: "ok", clock: "warn" });
  expect(skewed.stdout).toMatch(/\d{3} s ahead of/);
  expect(existsSync(join(someone.home, "agent"))).toBe(false);
});

test("a client certificate opens a relay with mutual TLS, and is remembered by its path", async () => {
  const [server, authority] = [certify(["subjectAltName=IP:127.0.0.1"]), certify(CA)];
  const client = certify(svid("spiffe://example/alice"), { issuer: authority });
  const certFile = file(server.certificate);
  const { url } = await testRelay({
    tls: { certFile, keyFile: file(server.key), clientCaFile: file(authority.certificate) },
  });
  const alice = user("alice");
  const create = ["create", CHANNEL, "--relay", url, "--relay-ca", certFile];
  expectFailure(await alice.run(create), 4, /client certificate.*--relay-cert/);
  create.push("--relay-cert", file(client.certificate));
  expectFailure(await alice.run(create), 2, /--relay-key/);
  await alice.ok(...create, "--relay-key", file(client.key));
  await alice.ok("send", CHANNEL, "with no option");
  expect(readFileSync(join(alice.home, "settings.json"), "utf8")).not.toContain("BEGIN");
});

test.runIf(hasNats)("a creds file opens a NATS server, and is remembered by its path", async () => {
  const { config, creds } = operatorSetUp();
  const alice = user("alice", { CONCLAVE_RELAY: (await startNats({ config })).url });
  expectFailure(await alice.run(["create", CHANNEL]), 4, /--nats-creds/);
  await alice.ok("create", CHANNEL, "--nats-creds", file(creds()));
  await alice.ok("send", CHANNEL, "with no option");
  expect(readFileSync(join(alice.home, "settings.json"), "utf8")).not.toContain("BEGIN");
});
