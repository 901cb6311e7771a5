import { ConclaveError, memoryTransport, parseToken } from "agent-conclave";
import fc from "fast-check";
import { expect, test } from "vitest";
import { frame, Kind, openControl } from "../../src/channel/records.js";
import { readToken } from "../../src/channel/token.js";
import { encode, parse } from "../../src/core/codec.js";
import { box, derive, sha256 } from "../../src/core/crypto.js";
import { Answer, Batch, CommitNote, Plea, Refusal } from "../../src/core/generated/channel.js";
import { Notice } from "../../src/core/generated/roster.js";
import { expectHealthy, group, take } from "../support/agents.js";
import { insider } from "../support/insider.js";

const seed = Number(process.env.FUZZ_SEED ?? 1);
const sample = (arbitrary, numRuns) => fc.sample(arbitrary, { seed, numRuns });
const raw = { encode: (bytes, writer) => writer.raw(bytes) };

/** A valid input with a few bytes changed, cut off, or added. */
const mutations = (valid) =>
  fc
    .tuple(
      fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 }),
      fc.oneof(fc.constant(valid.length), fc.constant(valid.length), fc.nat(valid.length)),
      fc.oneof(fc.constant(new Uint8Array()), fc.uint8Array({ maxLength: 8 })),
    )
    .map(([changes, length, tail]) => {
      const bytes = Buffer.from(valid);
      for (const [at, value] of changes) bytes[at] = value;
      return Buffer.concat([bytes.subarray(0, length), tail]);
    });

const number = fc.oneof(fc.nat(3), fc.nat(5000), fc.constantFrom(2 ** 26, 2 ** 26 + 1, 2 ** 32 - 1));
const item = fc.record({
  id: fc.string({ unit: "binary", maxLength: 80 }),
  sentAtMs: fc.oneof({ arbitrary: fc.nat(), weight: 9 }, { arbitrary: fc.double(), weight: 1 }),
  protocol: fc.string(),
  contentType: fc.string(),
  headers: fc.array(fc.record({ name: fc.string(), value: fc.string({ unit: "binary" }) }), { maxLength: 2 }),
  payload: fc.oneof(fc.uint8Array(), fc.constant(new Uint8Array(1024))),
  trace: fc.string(),
});
const part = fc.record({
  offset: fc.oneof(fc.constantFrom(0, 0, 1024, 2048), number),
  total: fc.oneof(fc.constantFrom(2048, 3072), number),
});
const batches = (claim) =>
  fc.record({
    claim: fc.constant(claim),
    confirmed: fc.constant(0),
    stream: fc.constantFrom(new Uint8Array(12), new Uint8Array(12).fill(1), new Uint8Array(12).fill(2)),
    first: number,
    items: fc.array(item, { minLength: 1, maxLength: 2 }),
    part: fc.option(part, { nil: undefined, freq: 2 }),
  });

async function readAll(channel) {
  await channel.sync();
  const messages = await channel.receive({ timeoutMs: 0 });
  return messages.length === 0 ? [] : [...messages.map((message) => ({ ...message })), ...(await readAll(channel))];
}

/** Alice and Bob, and the keys of Mallory, a genuine moderator whose own agent does not run. */
async function withInsider() {
  const { agents, channels } = await group(memoryTransport(), ["alice", "mallory", "bob"], { moderators: 2 });
  const mallory = insider(channels[1]);
  const token = await channels[0].invite();
  await channels[1].sync();
  await agents[1].close();
  const honest = [channels[0], channels[2]];
  /** Only typed warnings, the same messages, and a channel that works once Mallory is out. */
  async function expectAlike() {
    const [alice, bob] = [await readAll(honest[0]), await readAll(honest[1])];
    expect(bob).toEqual(alice);
    for (const warning of [...agents[0].warnings, ...agents[2].warnings]) expect(warning).toBeInstanceOf(ConclaveError);
    if (honest[0].members().length === 3) await honest[0].remove(agents[1].id);
    await expectHealthy(honest);
    return { messages: alice.length, skipped: agents[0].warnings.length };
  }
  return { mallory, token, honest, append: insider(channels[0]).append, host: insider(channels[0]).host, expectAlike };
}

test("batches and parts that a genuine member signed are treated alike by all", async () => {
  const { mallory, honest, append, expectAlike } = await withInsider();
  const { claim } = mallory.state.tally;
  const whole = sample(batches(claim), 400).map((batch) => encode(Batch, { ...batch, confirmed: 2 ** 31 }));
  const plaintexts = [...whole, ...sample(mutations(whole.find((bytes) => bytes.length < 400)), 300)];
  // Mallory's false claims make the others change the epoch, after which the rest would not be read at all.
  await append(...plaintexts.map(mallory.batch));
  const { messages, skipped } = await expectAlike();
  expect(messages).toBeGreaterThan(20);
  expect(skipped).toBeGreaterThan(100);
  expect(honest[0].gaps).toEqual(honest[1].gaps);
});

test("mutated records are skipped, and the genuine one still counts", async () => {
  const { mallory, honest, append, expectAlike } = await withInsider();
  const [batch] = sample(batches(mallory.state.tally.claim), 1);
  const items = [{ ...batch.items[0], id: "genuine", sentAtMs: 1 }];
  const genuine = mallory.batch(encode(Batch, { ...batch, items, part: undefined }));
  const originals = [genuine, (await mallory.commit({})).record, await mallory.plea()];
  const { fingerprint } = honest[0];
  for (const original of originals) {
    await append(...sample(mutations(original), 200).filter((bytes) => !bytes.equals(original)));
  }
  await append(genuine);
  for (const channel of honest) expect((await take(channel, 1))[0].id).toBe("genuine");
  expect(honest[0].fingerprint).toBe(fingerprint);
  expect((await expectAlike()).skipped).toBeGreaterThan(550);
});

test("notes, pleas, answers, refusals and notices that a genuine member signed are treated alike by all", async () => {
  const { mallory, append, expectAlike } = await withInsider();
  const { standing, tally, roster } = mallory.state;
  const { claim } = tally;
  const hash = new Uint8Array(32);
  const { value } = openControl(mallory.state.log, (await mallory.plea({ stuck: false })).subarray(2));
  const bodies = {
    plea: value.body,
    answer: encode(Answer, { welcome: hash, standing, claim, packages: ["ab"], again: false }),
    refusal: encode(Refusal, { package: "ab", code: "x", charter: roster.charter.signed }),
    notice: encode(Notice, { channel: "c".repeat(32), seat: "s".repeat(32), since: 1, link: hash, head: hash }),
  };
  // A plea that claims a better standing makes the others wait for a healing, which is tested on its own.
  const modest = (bytes) =>
    JSON.stringify(parse(Plea, bytes)?.standing ?? standing, plain) === JSON.stringify(standing, plain);
  for (const [label, body] of Object.entries(bodies)) {
    const mutated = sample(mutations(body), 80).filter((bytes) => label !== "plea" || modest(bytes));
    await append(...mutated.map((bytes) => mallory.control(label, raw, bytes)));
  }
  const changes = [{ kind: { $case: "admit", value: { key: hash, name: "a/b/c", token: "t", request: "r" } } }];
  const note = encode(CommitNote, { ...parse(CommitNote, new Uint8Array()), base: roster.digest, claim, changes });
  for (const bytes of sample(mutations(note), 40)) await append((await mallory.commit({ note: bytes })).record);
  expect((await expectAlike()).skipped).toBeGreaterThan(100);
});

const plain = (_, value) => (value?.type === "Buffer" ? value.data : value instanceof Uint8Array ? [...value] : value);

test("junk on the door, from a token's holder too, admits nobody", async () => {
  const { mallory, token, host, expectAlike } = await withInsider();
  const { id, keys } = readToken(token);
  const key = derive(keys.publicKey, "request key");
  const junk = sample(fc.uint8Array({ maxLength: 200, size: "max" }), 100);
  const sealed = junk.map((bytes) => frame(Kind.request, Buffer.from(id, "hex"), box(key, bytes)));
  await host.log.append(mallory.state.door.topic, [
    ...junk,
    ...sealed,
    ...junk.map((each) => frame(Kind.settled, each)),
  ]);
  expect((await expectAlike()).skipped).toBe(300);
});

test("a token with a valid checksum and any content parses or gives a typed error", async () => {
  const { token } = await withInsider();
  const content = Buffer.from(token.slice(4), "base64url").subarray(0, -6);
  const codes = new Set();
  for (const bytes of sample(fc.oneof(mutations(content), fc.uint8Array()), 2000)) {
    try {
      const { expiresAt } = parseToken(
        `cnv_${Buffer.concat([bytes, sha256(bytes).subarray(0, 6)]).toString("base64url")}`,
      );
      codes.add(Number.isNaN(expiresAt.getTime()) ? "no date" : "parsed");
    } catch (error) {
      codes.add(error instanceof ConclaveError ? error.code : error);
    }
  }
  expect([...codes].sort()).toEqual(["invalid_token", "parsed", "unsupported_version"]);
});

test("the fast writer gives the bytes that the library's writer gives", () => {
  const claim = {
    count: 2 ** 40,
    hash: new Uint8Array(16),
    last: new Uint8Array(),
    priorCount: 0,
    priorHash: new Uint8Array(),
  };
  const sizes = fc.oneof(fc.integer({ min: 100, max: 140 }), fc.integer({ min: 16_340, max: 16_400 }));
  const property = fc.property(batches(claim), sizes, (batch, size) => {
    batch.items[0].payload = new Uint8Array(size).fill(size);
    expect(Buffer.compare(encode(Batch, batch), Batch.encode(batch).finish())).toBe(0);
  });
  fc.assert(property, { seed, numRuns: 300 });
});
