// A format that is newer than this release knows gets unsupported_version, and is left as it is.
// The command's shelves, the relay's protocol and the files of identity are covered with their own areas.
import { once } from "node:events";
import { cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join, relative } from "node:path";
import { createAgent, parseToken } from "agent-conclave";
import { sharedSecret } from "agent-conclave/identity";
import Database from "libsql";
import { describe, expect, onTestFinished, test } from "vitest";
import { socketPath } from "../../src/cli/local/protocol.js";
import { encode, parse } from "../../src/core/codec.js";
import { StoredAgent } from "../../src/core/generated/stored.js";
import { namedAddress } from "../../src/session/topics.js";
import { openStore } from "../../src/store/open.js";
import { jsonLines, user } from "../cli/support.js";
import { agent, CHANNEL, failure, texts, watched } from "../support/agents.js";
import { hasNats, natsAdmin, startNats } from "../support/nats.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { enter, knock } from "./client/joining.mjs";
import { hex, readToken, writeToken } from "./client/primitives.mjs";
import { fixtures, linkTo, snapshot } from "./support.js";

const NEWER = 99;
const UNSUPPORTED = failure("unsupported_version");

/** SQLite keeps `user_version` at byte 60. */
function raiseVersion(file) {
  const bytes = readFileSync(file);
  bytes.writeUInt32BE(NEWER, 60);
  writeFileSync(file, bytes);
}

/** Leaves the file as a newer release would if it were killed: with a journal that is not merged yet. */
function raiseVersionAndCrash(file) {
  raiseVersion(file);
  const live = join(tempDir(), "live.db");
  cpSync(file, live);
  const db = new Database(":memory:");
  db.exec(`PRAGMA locking_mode = EXCLUSIVE; ATTACH '${live}' AS live; CREATE TABLE live.later (value)`);
  cpSync(`${live}-wal`, `${file}-wal`);
  db.exec("DETACH live");
  db.close();
}

async function raiseAgentVersion(file) {
  const store = await openStore({ dataDir: join(file, "..") });
  store.write([["agent", encode(StoredAgent, { ...parse(StoredAgent, store.get("agent")), version: NEWER })]]);
  store.close();
}

function raiseJsonVersion(file) {
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, "utf8")), version: NEWER }));
}

test.for([
  ["an agent's store", "alice", raiseVersion],
  ["an encrypted store", "bob", raiseVersion],
  ["an agent's store with a journal", "alice", raiseVersionAndCrash],
  ["the content of an agent's store", "alice", raiseAgentVersion],
])("%s", async ([, name, raise]) => {
  const old = fixtures("v1");
  await raise(old.path(name, "agent.db"));
  const before = snapshot(old.path(name));
  await expect(old.open(name, (await testRelay()).url)).rejects.toEqual(UNSUPPORTED);
  expect(snapshot(old.path(name))).toEqual(before);
});

test.for([
  ["a relay's store", raiseVersion],
  ["a relay's store with a journal", raiseVersionAndCrash],
])("%s", async ([, raise]) => {
  const old = fixtures("v1");
  raise(old.path("relay", "relay.db"));
  const before = snapshot(old.path("relay"));
  await expect(old.relay()).rejects.toEqual(UNSUPPORTED);
  expect(snapshot(old.path("relay"))).toEqual(before);
});

test.runIf(hasNats)("a JetStream stream", async () => {
  const { url } = await startNats();
  await (await createAgent({ name: "acme/team/first", relay: url })).close();
  const { streams } = await natsAdmin(url);
  expect((await streams.info("CONCLAVE")).config.description).toBe("Conclave log, format 1");
  const { config, state } = await streams.update("CONCLAVE", { description: `Conclave log, format ${NEWER}` });
  await expect(agent("alice", url)).rejects.toEqual(UNSUPPORTED);
  await expect(testRelay({ nats: url })).rejects.toEqual(UNSUPPORTED);
  expect(await streams.info("CONCLAVE")).toMatchObject({ config, state });
});

test("a token of a newer version, suite or kind", async () => {
  const { tokens } = fixtures("v1");
  const { url } = await testRelay();
  const alice = await agent("alice", url);
  const { keys, id, ...body } = readToken(tokens.open);
  expect(writeToken(body)).toBe(tokens.open);
  for (const token of [writeToken(body, NEWER), writeToken({ ...body, suite: 3 }), writeToken({ ...body, kind: 2 })]) {
    expect(() => parseToken(token)).toThrow(UNSUPPORTED);
    await expect(alice.join(token)).rejects.toEqual(UNSUPPORTED);
    await expect(alice.dial(token)).rejects.toEqual(UNSUPPORTED);
  }
  expect(await linkTo(url).head(hex(body.door))).toBe(0);
});

test("a record in a channel's log is skipped with a warning, and the channel goes on", async () => {
  const { url } = await testRelay();
  const alice = await agent("alice", url);
  const channel = watched(await alice.create(CHANNEL));
  const [link, token] = [linkTo(url), await channel.invite()];
  const member = await enter(link, token, await knock(link, token, "acme/team/second"));
  await member.send({ payload: "before" });
  await link.append(member.log.topic, Buffer.concat([Uint8Array.of(NEWER, 1), member.stamp]));
  await member.send({ payload: "after" });
  expect(await texts(channel, 2)).toEqual(["before", "after"]);
  expect([alice.warnings, channel.gaps]).toEqual([[UNSUPPORTED], []]);
});

test("a card, unless its name has one that can be read", async () => {
  const { url } = await testRelay();
  const options = { identity: sharedSecret("a secret that is long enough for this test") };
  const channel = await (await agent("alice", url, options)).create(CHANNEL);
  const dialer = await agent("carol", url, options);
  for (const service of ["", "default"]) {
    await linkTo(url).append(namedAddress("acme/team/bob", service, "cards").topic, Buffer.from([NEWER, 1, 2, 3]));
  }
  await expect(channel.add("acme/team/bob")).rejects.toEqual(UNSUPPORTED);
  await expect(dialer.dial("acme/team/bob")).rejects.toEqual(UNSUPPORTED);
  await (await agent("bob", url, options)).listen();
  expect((await dialer.dial("acme/team/bob")).peer.verified).toBe(true);
});

describe("in the command's home", () => {
  const SERVE = ["mcp", "serve", "--name", "acme/team/tools", "--", "node"];
  const served = (old, ...path) => old.path("home", "stores", readdirSync(old.path("home", "stores"))[0], ...path);

  test.for([
    ["the settings", (old) => old.path("home", "settings.json"), raiseJsonVersion, ["channels"]],
    ["the agent's store", (old) => old.path("home", "agent", "agent.db"), raiseVersion, ["channels"]],
    ["a served token", (old) => served(old, "tokens.json"), raiseJsonVersion, SERVE],
  ])("%s", async ([, fileOf, raise, args]) => {
    const old = fixtures("v1");
    const { url } = await old.relay();
    await raise(fileOf(old));
    const before = snapshot(old.path("home"));
    const { code, stderr } = await old.command(url).run(["--json", ...args]);
    expect([code, jsonLines(stderr).at(-1).error?.code], stderr).toEqual([8, "unsupported_version"]);
    // Its neighbours of a known format may have been used by then.
    const [after, file] = [snapshot(old.path("home")), relative(old.path("home"), fileOf(old))];
    expect([Object.keys(after), after[file]]).toEqual([Object.keys(before), before[file]]);
  });

  test.runIf(process.platform !== "win32")("the process that holds it", async () => {
    const someone = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
    const path = socketPath(someone.home);
    mkdirSync(join(path, ".."), { recursive: true, mode: 0o700 });
    const hello = `${JSON.stringify({ event: "hello", version: NEWER, pid: process.pid })}\n`;
    const holder = createServer((socket) => socket.on("error", () => {}).write(hello)).listen(path);
    onTestFinished(() => holder.close());
    await once(holder, "listening");
    const { code, stderr } = await someone.run(["--json", "channels"]);
    expect([code, jsonLines(stderr).at(-1).error?.code], stderr).toEqual([8, "unsupported_version"]);
    expect(snapshot(someone.home)).toEqual({});
  });
});
