import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { hasNats, startNats } from "../support/nats.js";
import { testRelay } from "../support/relays.js";
import { CHANNEL, expectFailure, file, libraryAgent, said, texts, user } from "./support.js";

const relays = [["gRPC", testRelay], ...(hasNats ? [["NATS", startNats]] : [])];

test.each(relays)("two terminals hold a conversation over %s", async (_name, startRelay) => {
  const { url } = await startRelay();
  const [alice, bob] = [user(), user()];
  await alice.ok("create", CHANNEL, "--name", "acme/team/alice", "--relay", url);
  const inviting = alice.start("invite", CHANNEL, "--wait");
  const token = await inviting.line();
  await bob.ok("join", token, "--name", "acme/team/bob");
  expect(await inviting.exited).toMatchObject({
    code: 0,
    stdout: `${token}\n`,
    stderr: expect.stringContaining("acme/team/bob joined"),
  });

  const listening = await bob.listening("general", "--count", "1");
  await alice.ok("send", CHANNEL, "hello,", "Bob");
  expect(await listening.exited).toMatchObject({ code: 0, stdout: "acme/team/alice: hello, Bob\n" });

  const { checks, ok } = await bob.json("doctor", "--timeout", "60");
  expect(checks.map(({ check, status }) => `${check} ${status}`)).toEqual(
    ["relay", "tls", "credentials", "clock", "store", "channel"].map((check) => `${check} ok`),
  );
  expect(ok).toBe(true);
});

test("join says that no moderator is online, and any command of the moderator's admits it", async () => {
  const alice = user("alice", { CONCLAVE_RELAY: (await testRelay()).url });
  const bob = user("bob");
  await alice.ok("create", CHANNEL);
  const token = await alice.ok("invite", CHANNEL);
  const waiting = bob.start("join", token);
  await said(waiting, /No moderator of acme\/team\/general is online/);
  expect((await waiting.kill("SIGINT")).code).toBe(130);

  await alice.ok("send", CHANNEL, "first");
  expect(await bob.json("join", token)).toMatchObject({ name: CHANNEL, role: "member", members: 2 });
});

test("a moderator runs a channel from the command line", async () => {
  const { url } = await testRelay();
  const alice = user("alice", { CONCLAVE_RELAY: url });
  const daemon = await alice.daemon();
  const { epoch } = await alice.json("create", CHANNEL);
  const token = await alice.ok("invite", "general", "--uses", "3", "--ttl", "10m");
  const [bob, carol, dave] = await Promise.all(["bob", "carol", "dave"].map((name) => libraryAgent(name, url)));
  const [bobs, carols] = [await bob.join(token), await carol.join(token)];
  expect(JSON.parse(await daemon.line(/"joined"/)).member.name).toBe(bob.name);

  await alice.ok("revoke", "general", token);
  await expect(dave.join(token)).rejects.toMatchObject({ code: "token_revoked" });
  await alice.ok("role", "general", "bob", "moderator");
  const removed = new Promise((resolve) => carols.on("closed", resolve));
  await alice.ok("remove", "general", carol.id.slice(0, 12));
  expect(await removed).toBe("removed");
  expect((await alice.ok("members", "general")).split("\n").map((line) => line.split(/ +/))).toEqual([
    ["acme/team/alice", "moderator", daemon.id.slice(0, 12), "you"],
    ["acme/team/bob", "moderator", bob.id.slice(0, 12), "unverified"],
  ]);
  const rotated = await alice.json("rotate", "general");
  await bobs.sync();
  expect(rotated.epoch).toBeGreaterThan(epoch);
  expect(rotated.fingerprint).toBe(bobs.fingerprint);

  await alice.ok("leave", "general");
  await expect.poll(() => bobs.members().map(({ name }) => name)).toEqual([bob.name]);
  await alice.ok("create", "acme/team/other");
  await alice.ok("delete", "other");
  expect(await alice.json("channels")).toEqual({ channels: [] });
  expect(await alice.json("whoami")).toEqual({ name: "acme/team/alice", id: daemon.id, relay: url, home: alice.home });
  expect((await daemon.kill("SIGTERM")).code).toBe(0);
});

test("--for admits one name alone, and --replace gives a member who lost its key a new seat", async () => {
  const { url } = await testRelay();
  const alice = user("alice", { CONCLAVE_RELAY: url });
  const daemon = await alice.daemon();
  await alice.ok("create", CHANNEL);
  const [bob, newBob, eve] = await Promise.all(["bob", "bob", "eve"].map((name) => libraryAgent(name, url)));
  const token = await alice.ok("invite", CHANNEL, "--for", bob.name);
  await expect(eve.join(token)).rejects.toMatchObject({ code: "not_permitted" });
  const old = await bob.join(token);

  const ended = new Promise((resolve) => old.on("closed", resolve));
  const fresh = await newBob.join(await alice.ok("invite", CHANNEL, "--replace", "bob"));
  expect(await ended).toBe("removed");
  expect(fresh.members().map(({ id }) => id)).toEqual([daemon.id, newBob.id]);
});

test("an agent that was added by its proven name accepts", async () => {
  const secret = file("a secret of the team that is long enough to be accepted\n");
  const variables = { CONCLAVE_RELAY: (await testRelay()).url, CONCLAVE_SECRET_FILE: secret };
  const [alice, bob] = [user("alice", variables), user("bob", variables)];
  await alice.ok("create", CHANNEL);
  await bob.daemon();
  const accepting = bob.start("accept", CHANNEL);
  await said(accepting, /Waiting for an invitation/);
  await alice.ok("add", CHANNEL, "acme/team/bob");
  expect((await accepting.exited).code).toBe(0);
  expect((await alice.json("members", CHANNEL)).members[1]).toMatchObject({ name: "acme/team/bob", verified: true });
});

test("a passphrase protects the home, and is not remembered", async () => {
  const { url } = await testRelay();
  const channel = await (await libraryAgent("alice", url)).create(CHANNEL);
  const bob = user("bob", { CONCLAVE_PASSPHRASE: "correct horse" });
  await bob.ok("join", await channel.invite());
  await channel.send("kept safe");
  expectFailure(
    await bob.run(["channels"], { env: { CONCLAVE_PASSPHRASE: "wrong" } }),
    4,
    /passphrase.*CONCLAVE_PASSPHRASE/,
  );
  expect(texts(await bob.unread())).toEqual(["kept safe"]);
  expect(readFileSync(join(bob.home, "settings.json"), "utf8")).not.toContain("horse");
});

test("a moderator remembers whom it trusts, so that no later command admits others", async () => {
  const { url } = await testRelay();
  const secret = "a secret of the team that is long enough to be accepted";
  const alice = user("alice", { CONCLAVE_RELAY: url });
  expect((await alice.run(["create", CHANNEL], { env: { CONCLAVE_SECRET: secret } })).code).toBe(0);
  expectFailure(await alice.run(["channels"]), 2, /shared secret\. Set CONCLAVE_SECRET/);
  const token = await alice.ok("invite", CHANNEL, "--secret-file", file(secret));
  await alice.daemon();
  await expect((await libraryAgent("eve", url)).join(token)).rejects.toMatchObject({ code: "untrusted" });
  expectFailure(await alice.run(["channels", "--forget-identity"]), 2, /holds this home with other identity options/);
});
