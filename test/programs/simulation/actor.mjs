// One agent of the simulation, through all its crashes and restarts, with a record of what it did and saw.
import { LiveAgent } from "../../../dist/agent/agent.js";
import { createOwnKey, loadOwnKey } from "../../../dist/agent/own-key.js";
import { ConclaveError } from "../../../dist/index.js";
import { MemoryStore } from "../../../dist/store/memory.js";
import { pause } from "./clock.mjs";
import { Link } from "./relay.mjs";

export class Actor {
  disk = new MemoryStore();
  /** The running process, if any: its agent, link and channel. */
  life;
  /** Each stay in the channel: `from` and `until` as ticks, and the messages read. */
  stays = [];
  gaps = [];
  /** The ticks at which it crashed or was restored, after which messages may come again. */
  setbacks = [];
  sent = 0;

  constructor(name, world) {
    this.name = `sim/world/${name}`;
    this.world = world;
    createOwnKey(this.disk, this.name);
  }

  get channel() {
    return this.life?.channel;
  }

  #store(life) {
    const { disk, world } = this;
    const alive = (call) => {
      if (life.dead) throw new ConclaveError("closed", "The process is dead.");
      return call();
    };
    return {
      persistent: true,
      get: (key) => alive(() => disk.get(key)),
      scan: (prefix, options) => alive(() => disk.scan(prefix, options)),
      keys: (prefix, options) => alive(() => disk.keys(prefix, options)),
      close() {},
      write: (writes) =>
        alive(() => {
          const crash = world.crashNow();
          if (crash !== "before") disk.write(writes);
          if (crash) alive(() => this.crash());
          alive(() => {});
        }),
    };
  }

  async start() {
    if (this.life) return;
    const life = { link: new Link(this.world.relay, this.world) };
    this.life = life;
    const store = this.#store(life);
    const parts = { name: this.name, keys: loadOwnKey(store, this.name), store, connection: life.link };
    life.agent = await LiveAgent.open({ ...parts, rotateAfterMs: 86_400_000 }).catch((error) => {
      if (!life.dead) throw error;
    });
    if (life.dead) return void life.agent?.close().catch(() => {});
    life.agent.on("warning", (warning) => life.dead || this.world.warned(this, warning));
    life.agent.on("channel", (channel) => this.#enter(life, channel));
    const stored = life.agent.channels().find(({ ended }) => !ended);
    if (stored) this.#enter(life, stored);
    else this.#endStay();
  }

  #endStay() {
    const stay = this.stays.at(-1);
    if (stay) stay.until ??= this.world.note(this, "is out");
  }

  #enter(life, channel) {
    const { world } = this;
    if (this.stays.at(-1)?.until !== undefined || this.stays.length === 0) {
      this.stays.push({ from: world.note(this, "is in"), read: [] });
    }
    const stay = this.stays.at(-1);
    life.channel = channel;
    channel.on("gap", ({ reason }) => life.dead || this.gaps.push({ reason, at: world.note(this, `gap ${reason}`) }));
    channel.on("healed", ({ name }) => {
      if (life.dead) return;
      const at = world.note(this, `sees ${name} healed`);
      // A gap lasts until its member has been healed.
      if (name === this.name && this.gaps.length > 0) this.gaps.at(-1).until ??= at;
    });
    channel.on("closed", () => {
      if (life.dead) return;
      life.channel = undefined;
      this.#endStay();
    });
    const read = async () => {
      for await (const message of channel.messages()) {
        if (life.dead) return;
        const text = message.text().trimEnd();
        const at = world.note(this, `reads ${text}`);
        stay.read.push({ text, at, id: message.id, from: message.from.name, size: message.payload.length });
        if (world.random.chance(0.1)) await pause(world.random.below(50));
      }
    };
    read().catch((error) => life.dead || world.failed(error));
  }

  crash() {
    const { life } = this;
    if (!life) return;
    this.life = undefined;
    life.dead = true;
    life.link.status = "closed";
    this.setbacks.push(this.world.note(this, "crashes"));
    queueMicrotask(() => life.agent?.close().catch(() => {}));
  }

  async stop() {
    const { life } = this;
    if (!life?.agent || life.stopping) return;
    life.stopping = true;
    life.channel = undefined;
    await life.agent.close().catch((error) => life.dead || this.world.failed(error));
    life.dead = true;
    if (this.life === life) this.life = undefined;
    this.world.note(this, "has stopped");
  }

  backUp() {
    if (this.channel) this.backup = { entries: this.disk.scan(""), stay: this.stays.at(-1) };
  }

  restore() {
    if (!this.backup || this.backup.stay !== this.stays.at(-1) || !this.channel) return;
    this.crash();
    this.disk = new MemoryStore();
    this.disk.write(this.backup.entries);
    this.restored = true;
    this.world.note(this, "is restored");
  }
}
