// One run: agents act at random on the real engine, the faults stop, and then the promises must hold.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { keysUsed, tail } from "../keys-used.mjs";
import { Actor } from "./actor.mjs";
import { inVirtualTime, pause, seeded } from "./clock.mjs";
import { checkPromises } from "./promises.mjs";
import { Relay } from "./relay.mjs";

const EXPECTED = ["closed", "not_permitted", "not_found", "timeout", "token_revoked", "token_used", "token_expired"];

class World {
  relay = new Relay();
  trace = [];
  sends = new Map();
  errors = [];
  calls = new Set();
  writes = 0;
  /** Whether the relay has kept its log and no backup has been put back. */
  calm = true;
  #keysSeen = new Map();

  constructor(seed, { mode, crashAt }) {
    Object.assign(this, { mode, crashAt, random: seeded(seed), began: Date.now() });
    const names = ["a", "b", "c", "d", "e", "f", "g"].slice(0, 5 + this.random.below(3));
    this.actors = names.map((name) => Object.assign(new Actor(name, this), { asked: [] }));
  }

  /** Adds a line to the trace. Its number serves as a tick, which orders everything that happens. */
  note(actor, what) {
    return this.trace.push(`${Date.now() - this.began} ${actor?.name.at(-1) ?? "-"} ${what}`);
  }

  failed(error) {
    this.errors.push(error);
  }

  warned(actor, warning) {
    this.note(actor, `warns ${warning.message}`);
    if (warning.code === "storage" || (this.mode === "plain" && !EXPECTED.includes(warning.code))) this.failed(warning);
  }

  left(record) {
    const key = keysUsed.get(tail(record));
    if (!key || this.actors.some(({ restored }) => restored)) return;
    if ((this.#keysSeen.get(key) ?? tail(record)) !== tail(record)) this.failed(new Error("A key was used twice."));
    this.#keysSeen.set(key, tail(record));
  }

  /** Whether the process dies just before or just after the write that it is about to make. */
  crashNow() {
    if (!this.acting) return undefined;
    const step = this.writes++;
    if (this.crashAt !== undefined)
      return step === this.crashAt >> 1 ? ["before", "after"][this.crashAt & 1] : undefined;
    return this.faulty && this.random.chance(0.01) ? this.random.pick(["before", "after"]) : undefined;
  }

  call(actor, what, promise) {
    const call = { life: actor.life, what: `${actor.name} ${what}` };
    this.calls.add(call);
    this.note(actor, what);
    const refused = (error) => {
      if (!call.life.dead && !EXPECTED.includes(error.code)) this.failed(error);
      if (!call.life.dead) this.note(actor, `${what} fails: ${error.code}`);
    };
    return promise.catch(refused).finally(() => this.calls.delete(call));
  }

  send(actor, size = 0) {
    const { life, channel } = actor;
    const text = `${actor.name.at(-1)}${actor.sent++}`;
    const seated = channel.members().map(({ name }) => name);
    const knownOut = this.actors.filter(({ name }) => !seated.includes(name)).map(({ stays }) => stays.at(-1));
    const payload = text.padEnd(size);
    const send = { actor, stay: actor.stays.at(-1), size: payload.length, calledAt: this.trace.length + 1 };
    // A joiner that the sender has not heard of yet is not out.
    send.knownOut = knownOut.filter((stay) => stay?.removedAt);
    this.sends.set(text, send);
    const resolved = () => {
      if (!life.dead) send.resolvedAt = this.note(actor, `sent ${text}`);
    };
    return this.call(actor, `sends ${text}`, channel.send(payload).then(resolved));
  }

  admit(moderator, joiner, role) {
    const invited = moderator.channel.invite({ role, maxUses: 1 + this.random.below(2) });
    const join = (token) => {
      if (!joiner.life?.agent || joiner.life.stopping) return undefined;
      joiner.asked.push(this.trace.length);
      joiner.firstAskedAt ??= this.trace.length;
      return this.call(joiner, "joins", joiner.life.agent.join(token));
    };
    return this.call(moderator, `invites ${joiner.name}`, invited.then(join));
  }

  remove(actor, other) {
    const stay = other.stays.at(-1);
    const seen = stay && stay.until === undefined && actor.channel.members().some(({ name }) => name === other.name);
    const removed = () => {
      if (seen && other.stays.at(-1) === stay) stay.removedAt = this.trace.length;
    };
    return this.call(actor, `removes ${other.name}`, actor.channel.remove(other.name).then(removed));
  }

  act() {
    const { random, actors } = this;
    const actor = random.pick(actors);
    const other = random.pick(actors.filter((each) => each !== actor));
    const role = random.pick(["moderator", "member"]);
    const { channel } = actor;
    if (!actor.life) return random.chance(0.6) && actor.start().catch((error) => this.failed(error));
    const moderator = random.pick(actors.filter((each) => each.channel && this.roleOf(each) === "moderator"));
    if (!channel) return moderator && this.admit(moderator, actor, role);

    const actions = [
      [10, () => Array.from({ length: 1 + random.below(4) }, () => this.send(actor))],
      [1, () => this.send(actor, 150_000)],
      [3, () => this.call(actor, "rotates", channel.rotate())],
      [2, () => this.remove(actor, other)],
      [2, () => this.call(actor, `makes ${other.name} ${role}`, channel.setRole(other.name, role))],
      [0.7, () => this.call(actor, "leaves", channel.leave())],
    ];
    if (this.faulty) {
      actions.push(
        [1.5, () => actor.life.link.cut(random.below(3000))],
        [0.7, () => actor.crash()],
        [1, () => actor.stop()],
      );
    }
    if (this.mode === "disasters") actions.push([1.5, () => actor.backUp()], [1.2, () => this.disaster(actor)]);
    let lot = random.next() * actions.reduce((sum, [weight]) => sum + weight, 0);
    for (const [weight, action] of actions) {
      lot -= weight;
      if (lot < 0) return action();
    }
  }

  roleOf(actor) {
    return actor.channel.members().find(({ name }) => name === actor.name).role;
  }

  disaster(actor) {
    const { relay, random } = this;
    const kind = random.pick(["expire", "wipe", "rewind", "restore"]);
    this.calm = false;
    this.note(undefined, kind);
    if (kind === "expire") relay.expire();
    else if (kind === "restore") actor.restore();
    else relay.rewind(kind === "wipe" ? 0 : Math.max(0, relay.last - random.below(30)));
  }

  async run(steps) {
    const { actors, random } = this;
    await Promise.all(actors.map((actor) => actor.start()));
    actors[0].firstAskedAt = 0;
    await actors[0].life.agent.create("sim/world/channel");
    await Promise.all([1, 2, 3].map((n) => this.admit(actors[0], actors[n], n < 3 ? "moderator" : "member")));
    [this.acting, this.faulty] = [true, this.mode !== "plain"];
    for (let step = 0; step < steps; step++) {
      this.act();
      await pause(random.chance(0.3) ? 0 : random.below(random.chance(0.1) ? 2000 : 60));
    }
    [this.acting, this.faulty] = [false, false];
    await this.settle();
    checkPromises(this);
  }

  /** With everyone back and the faults over, the members must agree, and all be able to talk. */
  async settle() {
    await pause(5000);
    await Promise.all(this.actors.map((actor) => actor.start()));
    await pause(120_000);
    const members = () => this.actors.filter(({ channel }) => channel);
    const greeted = this.sends.size;
    for (const actor of members()) this.send(actor);
    await pause(this.calm ? 10_000 : 120_000);
    const last = this.sends.size;
    for (const actor of members()) this.send(actor);
    await pause(10_000);

    assert.deepEqual(this.errors, []);
    assert.deepEqual(
      [...this.calls].filter(({ life }) => !life.dead).map(({ what }) => what),
      [],
      "calls hang",
    );
    if (members().length === 0) return;
    assert.equal(new Set(members().map(({ channel }) => channel.fingerprint)).size, 1, "the channel has forked");
    const seated = members()[0].channel.members();
    assert(
      seated.some(({ role }) => role === "moderator"),
      "no moderator is left",
    );
    // After a disaster a joiner may have given up on a seat that it was granted.
    const present = (list) => list.map(({ name }) => name).sort();
    if (this.calm) assert.deepEqual(present(seated), present(members()), "the roster and the members differ");
    for (const [text, send] of [...this.sends].slice(this.calm ? greeted : last)) {
      const deaf = members().filter(
        (each) => each !== send.actor && !each.stays.at(-1).read.some((r) => r.text === text),
      );
      assert.deepEqual(present(deaf), [], `not everyone can read ${text}`);
    }
  }
}

/**
 * `mode`: "plain" has only delays; "faults" adds lost and repeated appends, cut links and crashes; "disasters" adds
 * expiry, a rewound or wiped relay, and restored backups. `crashAt` puts the only crash before (even) or after (odd) one
 * write.
 */
export async function simulate(seed, { mode, steps = 60, crashAt }) {
  keysUsed.clear();
  let world;
  const failure = await inVirtualTime(seed, async () => {
    world = new World(seed, { mode, crashAt });
    await world.run(steps);
  }).catch((error) => error);
  const resolved = [...world.sends.values()].filter(({ resolvedAt }) => resolvedAt).length;
  const sum = (list) => world.actors.reduce((total, actor) => total + actor[list].length, 0);
  const digest = createHash("sha256").update(world.trace.join("\n")).digest("hex");
  return {
    failure,
    trace: world.trace,
    digest,
    resolved,
    writes: world.writes,
    crashes: sum("setbacks"),
    gaps: sum("gaps"),
  };
}
