import { join } from "node:path";
import { expect, test } from "vitest";
import { tempDir } from "../support/processes.js";
import { startProxy } from "../support/proxy.js";
import { testRelay } from "../support/relays.js";
import { bobInChannel, CHANNEL, inTerminal, libraryAgent, take, texts } from "./support.js";

const LEFT = "\x1b[D";
const PROMPT = "acme/team/bob>";

test("incoming messages leave a half-typed, wrapped line and its cursor alone", async () => {
  const { channel, bob } = await bobInChannel();
  const chat = inTerminal(bob, ["chat", "general"], { cols: 40 });
  await chat.shows(/bob>$/);
  const typed = "a-line-that-is-long-enough-to-wrap-over-three-rows-of-this-terminal-END";
  chat.type(typed + LEFT.repeat(3));
  await chat.shows(/END$/);
  await channel.send("first");
  await channel.send("\x1b[2J\x1b]0;title\x07second");
  await chat.shows(/second\n.*END$/);
  chat.type("THE-\r");
  expect(texts(await take(channel, 1))).toEqual([typed.replace("END", "THE-END")]);

  await expect
    .poll(() => chat.lines().slice(chat.lines().findIndex((line) => line.endsWith("commands.")) + 1))
    .toEqual([
      "acme/team/alice: first",
      "acme/team/alice: \\u001b[2J\\u001b]0;title\\u0007second",
      `${PROMPT} ${typed.replace("END", "THE-END")}`,
      PROMPT,
    ]);
  expect(chat.raw).toContain("\x1b[1macme/team/bob");
  chat.type("\x03");
  expect(await chat.exited).toBe(0);
  expect(await bob.unread()).toEqual([]);
});

test("chat shows joins, leaves and the connection, and takes commands", async () => {
  const { url } = await testRelay();
  const proxy = await startProxy(url);
  const { channel, bob } = await bobInChannel({ relay: proxy.url });
  await channel.setRole("acme/team/bob", "moderator");
  const chat = inTerminal(bob, ["chat", CHANNEL], { env: { NO_COLOR: "1" } });
  await chat.shows(/bob>$/);

  chat.type("/invite\r");
  await chat.shows(/conclave join cnv_\S+\n.*bob>$/);
  const carols = await (await libraryAgent("carol", url)).join(
    chat
      .lines()
      .join("\n")
      .match(/cnv_\S+/)[0],
  );
  await chat.shows(/^\* acme\/team\/carol joined/m);
  chat.type("/members\r/shrug\r//shrug\r");
  await chat.shows(/^\* acme\/team\/carol +member +[0-9a-f]{12} +unverified\n\* "\/shrug" is no command/m);
  expect(texts(await take(carols, 1))).toEqual(["/shrug"]);

  proxy.down();
  await chat.shows(/Lost the relay.*\n.*bob \(offline\)>$/);
  chat.type("typed while offline\r");
  proxy.restore();
  await chat.shows(/Connected to the relay/);
  expect(texts(await take(carols, 1))).toEqual(["typed while offline"]);

  chat.type("/remove carol\r");
  await chat.shows(/^\* acme\/team\/carol left/m);
  chat.type("\x04");
  expect(await chat.exited).toBe(0);
  expect(chat.raw.split("\x1b").filter((sequence) => /^\[[\d;]*m/.test(sequence))).toEqual([]);
});

test("with --json and --save, a file's path stands for its bytes", async () => {
  const { channel, bob } = await bobInChannel();
  await channel.send({ protocol: "raw", headers: { filename: "a.txt" }, payload: "a" });
  const folder = tempDir();
  const chat = bob.start("chat", CHANNEL, "--json", "--save", folder);
  const { file, base64 } = JSON.parse(await chat.line(/"filename"/));
  expect([file, base64]).toEqual([join(folder, "a.txt"), undefined]);
});

test("without a terminal, chat sends its input and ends", async () => {
  const { channel, bob } = await bobInChannel();
  const { code, stdout } = await bob.run(["chat", CHANNEL], { input: "one\ntwo\n" });
  expect([code, stdout.includes("\x1b")]).toEqual([0, false]);
  expect(texts(await take(channel, 2))).toEqual(["one", "two"]);
});
