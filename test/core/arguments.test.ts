import { inspect } from "node:util";
import { runInNewContext } from "node:vm";
import { createAgent, memoryTransport } from "agent-conclave";
import { expect, onTestFinished, test } from "vitest";
import { readTextFile } from "../../src/core/files.js";
import { tempDir } from "../support/processes.js";

const invalid = expect.objectContaining({ code: "invalid_argument" });

async function pair() {
  const relay = memoryTransport();
  const [alice, bob] = await Promise.all(
    ["alice", "bob"].map((app) => createAgent({ name: `acme/team/${app}`, relay })),
  );
  onTestFinished(() => Promise.all([alice.close(), bob.close()]));
  const channel = await alice.create("acme/team/general");
  return { alice, channel, joined: await bob.join(await channel.invite()) };
}

test("a controller in place of its signal is refused, and the call does nothing", async () => {
  const { alice, channel, joined } = await pair();
  const options = { signal: new AbortController() };
  const { epoch } = channel;
  await expect(channel.send("refused", options)).rejects.toEqual(invalid);
  await expect(channel.rotate(options)).rejects.toEqual(invalid);
  await expect(joined.receive(options)).rejects.toEqual(invalid);
  await expect(alice.create("acme/team/other", options)).rejects.toEqual(invalid);
  await channel.send("sent");
  expect((await joined.receive({ timeoutMs: 60_000 })).map((message) => message.text())).toEqual(["sent"]);
  expect([channel.epoch, alice.channels().length]).toEqual([epoch, 1]);
});

test("a listener that is no function is refused at once", async () => {
  const { channel } = await pair();
  expect(() => channel.on("joined", undefined)).toThrow(invalid);
});

test("a byte array from another realm, as test runners make them, is sent", async () => {
  const { channel, joined } = await pair();
  await channel.send(runInNewContext("Uint8Array.of(1, 2)"));
  const [message] = await joined.receive({ timeoutMs: 60_000 });
  expect([...message.payload]).toEqual([1, 2]);
});

test.each([
  ["token", `cnv_${"SECRET".repeat(10)}`],
  ["JWT", `eyJhbGciOiJIUzI1NiJ9.e30.${"SECRET".repeat(7)}`],
  ["private key", "-----BEGIN PRIVATE KEY-----\nSECRET\n-----END PRIVATE KEY-----"],
])("a %s given in place of its file's path is nowhere in the error", async (_, secret) => {
  const error = await Promise.resolve()
    .then(() => readTextFile(secret, "key file"))
    .catch((thrown) => thrown);
  expect(error).toEqual(invalid);
  expect(inspect(error)).not.toContain("SECRET");
});

test.each([undefined, "meant"])(
  "a first start that fails leaves the folder free for the passphrase %s",
  async (passphrase) => {
    const options = { name: "acme/team/alice", dataDir: tempDir(), relay: memoryTransport() };
    await expect(createAgent({ ...options, relay: "nowhere://", passphrase: "mistyped" })).rejects.toEqual(invalid);
    await (await createAgent({ ...options, passphrase })).close();
    await expect(createAgent({ ...options, passphrase: "mistyped" })).rejects.toThrow(/passphrase/);
  },
);
