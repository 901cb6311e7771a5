// A worker for the rows that Conclave runs alone.
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { numbered } from "./traffic.mjs";
import { now, serve } from "./workers.mjs";

let library;
let agent;
let channel;
const cpuMs = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000;

/** Runs work, and gives its time, this process's share of a core, its peak memory and the longest held event loop. */
async function measured(work) {
  const delay = monitorEventLoopDelay({ resolution: 1 });
  delay.enable();
  await sleep(5);
  const [start, cpu] = [now(), cpuMs()];
  const value = await work();
  const [ms, used] = [now() - start, cpuMs() - cpu];
  await sleep(5);
  delay.disable();
  return { value, ms, cpuMs: used, heldMs: delay.max / 1e6, peakMb: process.resourceUsage().maxRSS / 1024 };
}

async function open({ name, relay, dataDir }) {
  library ??= await import("agent-conclave");
  agent = await library.createAgent({ name: `bench/alone/${name}`, relay, dataDir });
  [channel] = agent.channels();
}

async function read(count) {
  let next = 0;
  for await (const { payload } of channel.messages()) {
    if (new DataView(payload.buffer, payload.byteOffset).getUint32(0) !== next) throw new Error("Out of order.");
    if (++next === count) return;
  }
}

serve({
  open: (options) => measured(() => open(options)),
  close: () => agent.close(),
  async create() {
    channel = await agent.create("bench/alone/channel");
  },
  invite: (options) => channel.invite(options),
  async join({ token }) {
    channel = await agent.join(token);
  },
  /** Gives the number of members. */
  sync: () => measured(() => channel.sync().then(() => channel.members().length)),
  /** The processor time of this process so far. */
  cpuMs,
  remove: ({ name }) => measured(() => channel.remove(`bench/alone/${name}`)),
  read: ({ count }) => measured(() => read(count)),
  catchUp: ({ count, ...options }) => measured(() => open(options).then(() => read(count))),

  send({ count, size, window }) {
    let sent = 0;
    const lane = async () => {
      while (sent < count) await channel.send(numbered(sent++, size));
    };
    return measured(() => Promise.all(Array.from({ length: window }, lane)).then(() => {}));
  },

  sendLarge({ size }) {
    const payload = numbered(0, size);
    return measured(() => channel.send(payload));
  },

  /** Leaves join requests for agents that then go away, so that a large channel costs no more than its moderator's work. */
  async request({ token, relay, names }) {
    library ??= await import("agent-conclave");
    for (let at = 0; at < names.length; at += 25) {
      const ask = async (name) => {
        const each = await library.createAgent({ name: `bench/alone/${name}`, relay });
        await each.join(token, { timeoutMs: 400 }).catch(({ code }) => code === "timeout" || Promise.reject(code));
        await each.close();
      };
      await Promise.all(names.slice(at, at + 25).map(ask));
    }
  },

  /** Founds channels, each with an open token so that its door is watched too. */
  async found({ count }) {
    for (let index = 0; index < count; index++) await (await agent.create(`bench/idle/${index}`)).invite();
  },

  async idle({ seconds }) {
    await Promise.all(agent.channels().map((each) => each.sync()));
    await sleep(10_000);
    const cpu = cpuMs();
    await sleep(seconds * 1000);
    return { share: (cpuMs() - cpu) / (seconds * 1000), peakMb: process.resourceUsage().maxRSS / 1024 };
  },
});
