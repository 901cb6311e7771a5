import { generateKeyPairSync } from "node:crypto";
import { bridge } from "agent-conclave/bridge";
import { expect, onTestFinished, test } from "vitest";
import { file, said, user } from "../cli/support.js";
import { CA, certify } from "../identity/support.js";
import { freePort } from "../programs/free-port.mjs";
import { agent, CHANNEL, take, texts } from "../support/agents.js";
import { hasNats, startNats } from "../support/nats.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { accept, heard, named, ROOM, SECRET, startNetwork } from "./network.js";
import { startProxy } from "./proxy.js";

test.runIf(hasNats)("an official participant reaches a member on NATS who was away, and gets the answer", async () => {
  const [network, nats] = await Promise.all([startNetwork(), startNats()]);
  const [moderator, participant] = [await network.official("moderator"), await network.official("participant")];
  const slimSide = await network.ours("bridge");
  await moderator.create();
  await moderator.invite(participant.name);
  const [, group] = await Promise.all([moderator.invite(slimSide.name), accept(slimSide)]);

  const channel = await (await agent("bridge", nats.url)).create(CHANNEL);
  const dataDir = tempDir();
  const before = await agent("away", nats.url, { dataDir });
  await before.join(await channel.invite());
  await before.close();
  const witness = await (await agent("witness", nats.url)).join(await channel.invite());
  const running = bridge({ from: { channel: group }, to: { channel }, bothWays: true });
  onTestFinished(() => running.close({ signal: AbortSignal.abort() }));
  await participant.send("is the build green?");
  await take(witness, 1);

  const back = (await agent("away", nats.url, { dataDir })).channel(CHANNEL);
  const [question] = await take(back, 1);
  expect([question.protocol, question.text()]).toEqual(["slim", "is the build green?"]);
  expect(JSON.stringify(question.headers)).toContain(participant.name);
  await back.send("it is");
  await heard(participant, ["it is"]);
  expect(participant.messages[0].from).toBe(slimSide.name);
});

async function bridgeCommand(network, sides, ...args) {
  const channel = await (await agent("alice", (await testRelay()).url)).create(CHANNEL);
  const [slim, other] = sides;
  const process = user(undefined).start(
    ...["bridge", slim, `slim://${ROOM}`, other, await channel.invite(), "--slim-node", network.url],
    ...["--slim-name", named("bridge"), "--slim-secret-file", file(`\ufeff${SECRET.sharedSecret}\r\n`), ...args],
  );
  return { channel, process };
}

test("conclave bridge joins a SLIM group on its moderator's invitation alone, and ends when removed", async () => {
  const network = await startNetwork();
  const [moderator, stranger] = [await network.official("moderator"), await network.ours("stranger")];
  const { channel, process } = await bridgeCommand(
    network,
    ["--from", "--to"],
    "--both-ways",
    "--slim-moderator",
    moderator.name,
  );
  await said(process, /to invite/);
  await expect((await stranger.create(ROOM)).add(named("bridge"))).rejects.toMatchObject({ code: "declined" });
  await moderator.create();
  await moderator.invite(named("bridge"));
  await moderator.send("from SLIM");
  expect(await texts(channel, 1)).toEqual(["from SLIM"]);
  await channel.send("from Conclave");
  await heard(moderator, ["from Conclave"]);
  await moderator.remove(named("bridge"));
  expect((await process.exited).stderr).toMatch(/no longer in/);
});

test("conclave bridge moderates a SLIM group, and holds messages until a participant is there", async () => {
  const network = await startNetwork();
  const { channel, process } = await bridgeCommand(network, ["--to", "--from"], "--slim-add", named("late"));
  await process.line(/Bridging/);
  for (const text of ["one", "two"]) await channel.send(text);
  const late = await network.official("late");
  await heard(late, ["one", "two"]);
  await process.kill("SIGTERM");
  await expect.poll(() => late.ended).toBe(true);
});

test("conclave bridge reaches its node over TLS, and signs and checks JWTs", async () => {
  const authority = certify(CA);
  const server = certify(["subjectAltName=DNS:localhost", "basicConstraints=critical,CA:FALSE"], { issuer: authority });
  const port = await freePort();
  const tls = { cert: server.certificate, key: server.key };
  const network = await startNetwork({ address: `127.0.0.1:${port}`, url: `https://localhost:${port}`, tls });
  const encodings = {
    publicKeyEncoding: { type: "spki", format: "pem" },
    privateKeyEncoding: { type: "pkcs8", format: "pem" },
  };
  const [own, unrelated, theirs] = [1, 2, 3].map(() => generateKeyPairSync("ed25519", encodings));
  const jwt = {
    algorithm: "EdDSA",
    key: theirs.privateKey,
    trust: [own.publicKey],
    issuer: "acme",
    audience: "agents",
  };
  const peer = await network.ours("peer", { identity: { jwt }, tls: { ca: authority.certificate } });
  const channel = await (await agent("alice", (await testRelay()).url)).create(CHANNEL);
  const saved = (pem) => file(`\ufeff${pem.replaceAll("\n", " \r\n")}`);
  user(undefined).start(
    ...["bridge", "--from", `slim://${ROOM}`, "--to", await channel.invite(), "--slim-add", peer.name],
    ...["--slim-node", network.url, "--slim-name", named("bridge"), "--slim-ca", saved(authority.certificate)],
    ...["--slim-jwt-key-file", saved(own.privateKey), "--slim-jwt-algorithm", "EdDSA"],
    ...["--slim-jwt-trust", saved(unrelated.publicKey + theirs.publicKey)],
    ...["--slim-jwt-issuer", "acme", "--slim-jwt-audience", "agents"],
  );
  await (await accept(peer)).send("signed");
  expect(await texts(channel, 1)).toEqual(["signed"]);
});

test("conclave bridge fails if its target ends with a message on its way, and sends that at its next start", async () => {
  const network = await startNetwork();
  const proxy = await startProxy(network.url);
  const moderator = await network.ours("moderator", { node: proxy.url });
  const channel = await (await agent("alice", (await testRelay()).url)).create(CHANNEL);
  const operator = user(undefined, { CONCLAVE_SLIM_SECRET: SECRET.sharedSecret });
  const args = ["bridge", "--from", await channel.invite(), "--to", `slim://${ROOM}`, "--slim-node", network.url];
  args.push("--slim-name", named("bridge"));
  const group = await moderator.create(ROOM);
  const first = operator.start(...args, "--slim-moderator", moderator.name);
  await group.add(named("bridge"), { timeoutMs: 100_000 });
  proxy.drop = ({ type }) => type === "MSG";
  await channel.send("on its way");
  await expect.poll(() => proxy.dropped).toBeGreaterThan(0);
  // The bridge may exit before it confirms this.
  group.remove(named("bridge")).catch(() => {});
  expect(await first.exited).toMatchObject({ code: 9, stderr: expect.stringContaining("with 1 of") });

  proxy.drop = () => false;
  operator.start(...args, "--slim-add", moderator.name);
  expect(await texts(await accept(moderator), 1)).toEqual(["on its way"]);
});

test.each([
  [["--from", `slim://${ROOM}`, "--to", CHANNEL], "--slim-moderator"],
  [["--from", `slim://${ROOM}`, "--to", CHANNEL, "--slim-add", named("a")], "--slim-node"],
  [["--from", ROOM, "--to", CHANNEL, "--slim-add", named("a")], "slim://"],
])("conclave bridge %j says what is missing", async (args, text) => {
  const { code, stderr } = await user(undefined).run(["bridge", ...args]);
  expect(code).not.toBe(0);
  expect(stderr).toContain(text);
});
