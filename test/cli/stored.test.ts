import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { openStore } from "../../src/store/open.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import {
  bobInChannel,
  CHANNEL,
  expectFailure,
  jsonLines,
  libraryAgent,
  socketClient,
  statuses,
  user,
} from "./support.js";

test("damaged or newer files in the home are named, and left as they are", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  await alice.ok("whoami");
  const settings = join(alice.home, "settings.json");
  const good = readFileSync(settings);
  writeFileSync(settings, '{"version":2}');
  expectFailure(await alice.run(["channels"]), 8, /newer Conclave.*Upgrade/);
  expect(readFileSync(settings, "utf8")).toBe('{"version":2}');

  writeFileSync(settings, '{"version":1,"identity":null}');
  expectFailure(await alice.run(["channels"]), 8, /no valid "identity"/);

  writeFileSync(settings, good);
  for (const name of readdirSync(join(alice.home, "agent")))
    writeFileSync(join(alice.home, "agent", name), randomBytes(8192));
  const examined = await alice.run(["doctor", "--json", "--timeout", "60"]);
  expect([examined.code, statuses(examined)]).toMatchObject([8, { relay: "ok", store: "fail", channel: "skip" }]);
});

/** Makes a store in the home as a later version would, and gives a way to read its file. */
async function newerShelf(home, name) {
  const store = await openStore({ dataDir: join(home, name) });
  store.write([
    ["version", Buffer.from("2")],
    ["entry/0000000000000001", Buffer.from("unknown")],
  ]);
  store.close();
  return () => readFileSync(join(home, name, "agent.db"));
}

test("unread messages and a history of a newer version are refused, and left as they are", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  const [unread, history] = [await newerShelf(alice.home, "unread"), await newerShelf(alice.home, "history")];
  const before = [unread(), history()];
  expectFailure(await alice.run(["channels"]), 8, /newer Conclave wrote.*unread.*Upgrade/);
  expect(unread().equals(before[0])).toBe(true);

  rmSync(join(alice.home, "unread"), { recursive: true });
  const daemon = await alice.daemon();
  const client = await socketClient(daemon.socket);
  const from = { name: "a/b/c", id: "1", verified: false };
  const entries = [{ channel: CHANNEL, channelId: "1", id: "1", from, sentAt: "", thread: "1", text: "new" }];
  expect((await client.call("remember", { entries })).error.code).toBe("unsupported_version");
  expect((await client.call("recall", { limit: 1 })).error.code).toBe("unsupported_version");
  expect((await daemon.kill("SIGTERM")).code).toBe(0);
  expect(history().equals(before[1])).toBe(true);
});

test("doctor tells that a restored home is healing, and its gap waits for the channel's next reader", async () => {
  const { url } = await testRelay();
  const dataDir = tempDir();
  const alice = await libraryAgent("alice", url, { dataDir });
  const channel = await alice.create(CHANNEL);
  const bob = user("bob");
  await bob.ok("join", await channel.invite());
  const backup = tempDir();
  // From Node 22 on a copy loses its folders' modes, and the command refuses a socket folder that is not private.
  cpSync(bob.home, backup, { recursive: true, filter: (path) => path !== join(bob.home, "run") });
  await bob.ok("rotate", CHANNEL);
  await alice.close();

  const restored = user("bob", {}, backup);
  const examined = await restored.run(["doctor", "--json", "--timeout", "60"]);
  expect(examined.code, examined.stdout + examined.stderr).toBe(0);
  expect(JSON.parse(examined.stdout).checks).toContainEqual({
    check: "channel",
    status: "warn",
    detail: expect.stringMatching(/awaits a fresh seat.*other member come online/),
  });

  await libraryAgent("alice", url, { dataDir });
  const gaps = async () => {
    const { stderr } = await restored.run(["listen", CHANNEL, "--timeout", "0", "--json"]);
    return jsonLines(stderr).filter(({ event }) => event === "gap");
  };
  expect(await gaps()).toContainEqual(expect.objectContaining({ channel: CHANNEL, reason: "restored" }));
  await restored.ok("send", CHANNEL, "healed");
  await gaps();
  expect(await gaps()).toEqual([]);
});

test("a home that has left its last channel may follow a token to another relay", async () => {
  const { bob, channel } = await bobInChannel();
  await channel.send("never read");
  await bob.ok("leave", CHANNEL);
  const elsewhere = await (await libraryAgent("carol", (await testRelay()).url)).create("acme/other/general");
  expect(await bob.json("join", await elsewhere.invite())).toMatchObject({ name: "acme/other/general" });
});

test.runIf(process.platform !== "win32")("a passphrase may come through a pipe", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  const pipe = join(tempDir(), "pipe");
  execFileSync("mkfifo", [pipe]);
  await Promise.all([writeFile(pipe, "correct horse\n"), alice.ok("channels", "--passphrase-file", pipe)]);
  expectFailure(await alice.run(["channels"]), 2, /encrypted.*--passphrase-file/);
});

test.runIf(process.platform === "linux")("the default home follows XDG_DATA_HOME", async () => {
  const data = tempDir();
  const alice = user("alice", {
    CONCLAVE_HOME: undefined,
    XDG_DATA_HOME: data,
    CONCLAVE_RELAY: (await testRelay()).url,
  });
  expect((await alice.json("whoami")).home).toBe(join(data, "conclave"));
});
