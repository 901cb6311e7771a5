import { writeFileSync } from "node:fs";
import { memoryTransport } from "agent-conclave";
import { sharedSecret } from "agent-conclave/identity";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { readToken } from "../../src/channel/token.js";
import { namedAddress } from "../../src/session/topics.js";
import { file } from "../identity/support.js";
import { agent, CHANNEL, expectHealthy, failure, names } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { identity, next, proven, relays, SECRET, stranger, tapped } from "./support.js";

const BOB = "acme/team/bob";
const acceptNext = async (invitee) => (await next(invitee.invitations())).accept();

describe.each(relays)("invitations on $name", ({ start }) => {
  test("an invitee accepts, another declines, and unknown or unproven names are refused", async () => {
    const relay = await start();
    const [alice, bob, carol] = await Promise.all(["alice", "bob", "carol"].map((name) => proven(name, relay)));
    await agent("mallory", relay, { identity: stranger });
    const channel = await alice.create(CHANNEL);

    const { epoch } = channel;
    await expect(channel.add([BOB, "acme/team/nobody"])).rejects.toEqual(failure("not_found"));
    await expect(channel.add([BOB, "acme/team/mallory"])).rejects.toEqual(failure("untrusted"));
    expect(channel.epoch).toBe(epoch);

    const adding = channel.add(BOB);
    const invitation = await next(bob.invitations());
    expect(invitation).toMatchObject({ channel: CHANNEL, from: { name: alice.name, id: alice.id, verified: true } });
    const [joined] = await Promise.all([invitation.accept(), adding]);
    expect(channel.members()[1]).toMatchObject({ id: bob.id, verified: true, role: "member" });
    await channel.add(BOB);
    await expect(joined.add(carol.name)).rejects.toEqual(failure("not_permitted"));

    const refused = expect(channel.add(carol.name)).rejects.toEqual(failure("declined"));
    const declined = await next(carol.invitations());
    await Promise.all([declined.decline(), refused]);
    await expect(declined.accept()).rejects.toEqual(failure("token_revoked"));
    const [third] = await Promise.all([acceptNext(carol), channel.add(carol.name)]);
    await expectHealthy([channel, joined, third]);
  });

  test("an invitation outlives a timeout, the invitee's absence and restarts of both", async () => {
    const relay = await start();
    const [atAlice, atBob] = [{ dataDir: tempDir() }, { dataDir: tempDir() }];
    await (await proven("bob", relay, atBob)).close();
    let alice = await proven("alice", relay, atAlice);
    const created = await alice.create(CHANNEL);
    await expect
      .poll(() => created.add(BOB, { timeoutMs: 500 }).catch((error) => `${error.code}: ${error.message}`))
      .toMatch(/^timeout: acme\/team\/bob did not join.*invitations stand/);
    await alice.close();

    const undecided = await proven("bob", relay, atBob);
    expect((await next(undecided.invitations())).channel).toBe(CHANNEL);
    await undecided.close();
    const bob = await proven("bob", relay, atBob);
    alice = await proven("alice", relay, atAlice);
    await expectHealthy([await acceptNext(bob), alice.channel(CHANNEL)]);
  });
});

describe("invitations", () => {
  test("many names are admitted in few commits", async () => {
    const relay = memoryTransport();
    const channel = await (await proven("alice", relay)).create(CHANNEL);
    const tap = await tapped(relay);
    const invitees = await Promise.all(Array.from({ length: 20 }, (_, index) => proven(`worker${index}`, tap.relay)));
    // The requests reach the door together, however slowly they are made.
    const requests = [];
    tap.drop = (topic, data) => {
      if (requests.length === invitees.length) return false;
      if (requests.push(data) === invitees.length) void tap.log.append(topic, requests);
      return true;
    };
    const [, ...joined] = await Promise.all([
      channel.add(invitees.map(({ name }) => name)),
      ...invitees.map(acceptNext),
    ]);
    expect(channel.members()).toHaveLength(21);
    expect(channel.epoch).toBeLessThanOrEqual(4);
    await expectHealthy([channel, ...joined]);
  });

  test("adding twice leaves a removed member no second way in", async () => {
    const relay = memoryTransport();
    const [alice, bob] = await Promise.all([proven("alice", relay), proven("bob", relay)]);
    const channel = await alice.create(CHANNEL);
    const loop = bob.invitations();
    const adding = [channel.add(BOB)];
    const first = await next(loop);
    adding.push(channel.add(BOB));
    const second = await next(loop);
    await Promise.all([first.accept(), ...adding]);
    await channel.remove(BOB);
    await expect(second.accept()).rejects.toEqual(failure("token_revoked"));

    const [back] = await Promise.all([next(loop).then((third) => third.accept()), channel.add(BOB)]);
    await expectHealthy([channel, back]);
  });

  test("a name can be added again after it declined unheard", async () => {
    const relay = memoryTransport();
    const [alice, bob] = await Promise.all([proven("alice", relay), proven("bob", relay)]);
    const channel = await alice.create(CHANNEL);
    const stop = new AbortController();
    const adding = channel.add(BOB, { signal: stop.signal });
    const invitation = await next(bob.invitations());
    stop.abort();
    await expect(adding).rejects.toEqual(failure("aborted"));
    await invitation.decline();
    await Promise.all([channel.add(BOB), acceptNext(bob)]);
    expect(names(channel)).toEqual(["alice", "bob"]);
  });

  test("add gives the reason when another moderator refuses the invitee, and the invitation stands", async () => {
    const relay = memoryTransport();
    const [tap, blocklist] = [await tapped(relay), file(BOB)];
    const [alice, bob] = await Promise.all([proven("alice", tap.relay), proven("bob", relay)]);
    const carol = await proven("carol", relay, { trust: sharedSecret(SECRET, { blocklist }) });
    const channel = await alice.create(CHANNEL);
    const token = await channel.invite({ role: "moderator" });
    await carol.join(token);
    tap.hidden = Buffer.from(readToken(token).door).toString("hex");

    const adding = channel.add(BOB).catch((error) => error);
    const loop = bob.invitations();
    const invitation = await next(loop);
    await expect(invitation.accept()).rejects.toEqual(failure("untrusted"));
    expect(await adding).toEqual(failure("untrusted"));

    writeFileSync(blocklist.file, "");
    await Promise.all([channel.add(BOB), next(loop).then(() => invitation.accept())]);
    expect(names(channel)).toEqual(["alice", "carol", "bob"]);
  });

  test("every instance of a name is asked, and one gets in", async () => {
    const relay = memoryTransport();
    const [alice, one, two] = await Promise.all(["alice", "bob", "bob"].map((name) => proven(name, relay)));
    const channel = await alice.create(CHANNEL);
    const adding = channel.add(BOB);
    const [first, second] = await Promise.all([next(one.invitations()), next(two.invitations())]);
    await Promise.all([second.accept(), adding]);
    await expect(first.accept()).rejects.toEqual(failure("token_used"));
    expect(channel.members().map(({ id }) => id)).toEqual([alice.id, two.id]);
  });

  test("an invitation from an unproven name is skipped with a warning", async () => {
    const relay = memoryTransport();
    const bob = await proven("bob", relay);
    const mallory = await agent("alice", relay, { identity: stranger, trust: identity });
    const invited = next(bob.invitations());
    (await mallory.create("acme/team/trap")).add(BOB).catch(() => {});
    await expect.poll(() => bob.warnings).toEqual([failure("untrusted")]);
    (await (await proven("alice", relay)).create(CHANNEL)).add(BOB).catch(() => {});
    expect((await invited).channel).toBe(CHANNEL);
  });

  test("a waiting loop ends with its signal, its return or its agent", async () => {
    const bob = await proven("bob", memoryTransport());
    await expect(next(bob.invitations({ signal: AbortSignal.timeout(10) }))).rejects.toEqual(failure("aborted"));
    const loop = bob.invitations();
    const [returned, closed] = [loop.next(), bob.invitations().next()];
    await loop.return();
    expect((await returned).done).toBe(true);
    await bob.close();
    expect((await closed).done).toBe(true);
  });

  test("a card is published again within the hour, and within a minute of leaving the relay", async () => {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] });
    onTestFinished(() => vi.useRealTimers());
    const tap = await tapped(memoryTransport());
    await proven("bob", tap.relay);
    const published = () => tap.written.length;
    await vi.advanceTimersByTimeAsync(59 * 60_000);
    expect(published()).toBe(1);
    await vi.advanceTimersByTimeAsync(2 * 60_000);
    expect(published()).toBe(2);
    tap.hidden = namedAddress(BOB, "", "cards").topic;
    await vi.advanceTimersByTimeAsync(60_000);
    expect(published()).toBe(3);
  });

  test("names need identity and trust", async () => {
    const relay = memoryTransport();
    await proven("bob", relay);
    const [plain, trusting] = await Promise.all([agent("plain", relay), agent("trusting", relay, { trust: identity })]);
    expect(() => plain.invitations()).toThrow(failure("invalid_argument"));
    for (const each of [plain, trusting]) {
      const channel = await each.create(CHANNEL);
      await expect(channel.add(BOB)).rejects.toEqual(failure("untrusted"));
      await expect(channel.add("bob")).rejects.toEqual(failure("invalid_argument"));
      await expect(channel.add(BOB, { timeoutMs: -1 })).rejects.toEqual(failure("invalid_argument"));
    }
  });
});

test("a token that is given in place of a name is not quoted", async () => {
  const alice = await proven("alice", memoryTransport());
  const channel = await alice.create(CHANNEL);
  const token = await channel.invite();
  for (const mistake of [channel.add(token), alice.create(token)]) {
    await expect(mistake).rejects.toMatchObject({
      code: "invalid_argument",
      message: expect.stringContaining('"cnv_…"'),
    });
  }
});
