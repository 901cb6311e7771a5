import { jwtIdentity, jwtVerifier } from "agent-conclave/identity";
import { describe, expect, test } from "vitest";
import { advance, keyPair } from "../identity/support.js";
import { agent, CHANNEL, expectHealthy, failure, take } from "../support/agents.js";
import { tempDir } from "../support/processes.js";
import { next, relays, SERVICE } from "./support.js";

/** An identity that never gets beyond its first proof. */
function frozen(identity) {
  let first = null;
  return {
    prove(subject) {
      first ??= identity.prove(subject);
      return first;
    },
  };
}

describe.each(relays)("proven names on $name", ({ start }) => {
  async function network() {
    const relay = await start();
    const { key, publicKey } = keyPair();
    const trust = jwtVerifier({ keys: publicKey });
    const issue = (claims) => jwtIdentity({ key, ...claims });
    return {
      issue,
      trust,
      open: (name, claims, rest) => agent(name, relay, { identity: issue(claims), trust, ...rest }),
    };
  }

  test("members, senders and peers carry their groups, and instances share a name", async () => {
    const { open } = await network();
    const [service, ops, dev] = await Promise.all([
      open("service"),
      open("worker", { groups: ["ops"] }),
      open("worker", { groups: ["dev"] }),
    ]);
    const channel = await service.create(CHANNEL);
    const token = await channel.invite({ maxUses: 2 });
    const joined = [await ops.join(token), await dev.join(token)];
    await joined[0].send("hello");
    const expected = { name: "acme/team/worker", id: ops.id, role: "member", verified: true, groups: ["ops"] };
    expect((await take(channel, 1))[0].from).toEqual(expected);
    expect(joined[1].members().map(({ groups }) => groups)).toEqual([[], ["ops"], ["dev"]]);
    await expectHealthy([channel, ...joined]);

    const listener = await service.listen({ allow: ["group:ops"] });
    await expect(dev.dial(SERVICE)).rejects.toEqual(failure("not_permitted"));
    await (await ops.dial(SERVICE)).send("hello");
    expect((await take(await next(listener), 1))[0].from).toEqual(expected);
  });

  test("a proof is renewed in a channel, so that later members verify it", async () => {
    const { open, issue } = await network();
    const [brief, lasting] = [frozen(issue({ ttlSeconds: 3 })), issue()];
    let renewing = false;
    const identity = { prove: (subject) => (renewing ? lasting : brief).prove(subject) };
    const channel = await (await open("alice", {}, { identity })).create(CHANNEL);
    const token = await channel.invite();
    const { epoch } = channel;
    renewing = true;
    const { expiresAt } = await brief.prove();
    await expect.poll(() => channel.epoch > epoch && Date.now() > expiresAt.getTime()).toBe(true);
    const joined = await (await open("bob")).join(token);
    expect(joined.members().map(({ verified }) => verified)).toEqual([true, true]);
  });

  test("cards and invitations outlast their proofs, but admission needs a fresh one", async () => {
    const { open, issue, trust } = await network();
    const atBob = { dataDir: tempDir() };
    const alice = await open("alice");
    const channel = await alice.create(CHANNEL);
    const idle = await open("idle");
    await idle.join(await channel.invite());
    await idle.close();
    const stuck = frozen(issue());
    await (await open("bob", {}, { ...atBob, identity: stuck })).close();

    advance(7200);
    const adding = channel.add("acme/team/bob").catch((error) => error);
    const lapsed = await open("bob", {}, { ...atBob, identity: stuck, trust });
    await expect((await next(lapsed.invitations())).accept()).rejects.toEqual(failure("untrusted"));
    expect(await adding).toEqual(failure("untrusted"));
    await lapsed.close();

    advance(7200);
    const invitation = await next((await open("bob", {}, atBob)).invitations());
    expect(invitation.from).toMatchObject({ id: alice.id, verified: false });
    const joined = await invitation.accept();
    expect(joined.members().slice(1)).toMatchObject([{ id: idle.id, verified: false }, { verified: true }]);
    await channel.add(idle.name);
  });
});
