import { memoryTransport } from "agent-conclave";
import { a2aChannel } from "agent-conclave/a2a";
import { acpChannel } from "agent-conclave/acp";
import { mapChannel } from "agent-conclave/map";
import { expect, test } from "vitest";
import { drain, failure, group, take } from "../support/agents.js";
import { acpSdk, all, say, valuesOf } from "./fixtures.js";

const pair = async () => (await group(memoryTransport(), ["alice", "bob"])).channels;
const mapMessage = (payload) => ({ id: "1", from: "alice", to: { broadcast: true }, timestamp: 1, payload });
const acpMessage = (content) => acpSdk.Message.parse({ parts: [{ content }] });

async function first(view, count) {
  const bodies = [];
  for await (const { message } of view.messages()) if (bodies.push(message) === count) break;
  return bodies;
}

test("one channel carries three protocols to three loops, which end with it", async () => {
  const [alice, bob] = await pair();
  const loops = [a2aChannel, acpChannel, mapChannel].map((view) => all(view(bob).messages()));
  const texts = Array.from({ length: 1500 }, (_, n) => String(n));
  await Promise.all(
    texts.flatMap((text) => [
      a2aChannel(alice).send(say(text).message),
      acpChannel(alice).send(acpMessage(text)),
      alice.send("for nobody"),
      mapChannel(alice).send(mapMessage(text), { headers: { n: text } }),
    ]),
  );
  await alice.delete();
  const [a2a, acp, map] = await Promise.all(loops);
  expect(a2a.map(({ message }) => valuesOf(message)[0])).toEqual(texts);
  expect(acp.map(({ message }) => message.parts[0].content)).toEqual(texts);
  expect(map.map(({ message }) => message.payload)).toEqual(texts);
  expect(map[7]).toMatchObject({ from: { name: "acme/team/alice" }, headers: { n: "7" } });
});

test("messages wait for a view that is read later, and those that do not fit are reported", async () => {
  const [alice, bob] = await pair();
  const warnings = [];
  const later = mapChannel(bob).on("warning", (warning) => warnings.push(warning));
  await Promise.all(Array.from({ length: 1002 }, (_, n) => mapChannel(alice).send(mapMessage(n))));
  await acpChannel(alice).send(acpMessage("last"));
  await first(acpChannel(bob), 1);
  expect(warnings).toEqual([failure("overloaded"), failure("overloaded")]);
  expect((await first(later, 2)).map(({ payload }) => payload)).toEqual([2, 3]);
});

test("aborting the loop that is reading hands the channel to another", async () => {
  const [alice, bob] = await pair();
  const stop = new AbortController();
  const aborted = all(a2aChannel(bob).messages({ signal: stop.signal }));
  const other = first(mapChannel(bob), 1);
  await expect(all(a2aChannel(bob).messages())).rejects.toEqual(failure("invalid_argument"));
  stop.abort();
  await expect(aborted).rejects.toEqual(failure("aborted"));
  await mapChannel(alice).send(mapMessage("hi"));
  expect(await other).toEqual([mapMessage("hi")]);
});

test.each([
  ["a2a", a2aChannel, say("hi").message, { messageId: "1", role: "ROLE_USER", parts: [{ text: "JSON form" }] }],
  ["acp", acpChannel, acpMessage("hi"), { parts: [{ content: "a", content_url: "https://example.com" }] }],
  ["map", mapChannel, mapMessage("hi"), { payload: "no id" }],
])("%s refuses to send a malformed message, and skips one that arrives", async (protocol, view, good, bad) => {
  const [alice, bob] = await pair();
  for (const message of [bad, null])
    await expect(view(alice).send(message)).rejects.toEqual(failure("invalid_argument"));
  expect(await drain(bob)).toEqual([]);

  const warnings = [];
  view(bob).on("warning", (warning) => warnings.push(warning));
  for (const payload of ["{", "{}"]) await alice.send({ protocol, payload });
  await view(alice).send(good);
  expect(await first(view(bob), 1)).toEqual([good]);
  expect(warnings).toEqual([failure("invalid_argument"), failure("invalid_argument")]);

  await alice.send("raw");
  await view(alice).send(good);
  expect((await take(bob, 2)).map((message) => view(bob).parse(message)?.message)).toEqual([undefined, good]);
});
