// A worker that is Conclave's relay, sender or receivers, through the public API.
import { join } from "node:path";
import { Count, pingFor, STOP, sendFor } from "./traffic.mjs";
import { now, serve } from "./workers.mjs";

const agents = [];
let conversations = [];
let listener;

serve({
  async relay({ dir }) {
    const { startRelay } = await import("agent-conclave/relay");
    return (await startRelay({ port: 0, dataDir: dir && join(dir, "relay") })).url;
  },

  async connect({ relay, dir, role, count }) {
    const { createAgent } = await import("agent-conclave");
    for (let index = 0; index < count; index++) {
      agents.push(
        await createAgent({ name: `bench/${role}/${index}`, relay, dataDir: dir && join(dir, role + index) }),
      );
    }
  },

  /** The sender's first step of gathering a group. Gives what the receivers need. */
  async open({ count, session }) {
    const start = now();
    if (session) listener = await agents[0].listen();
    else conversations = [await agents[0].create("bench/run/channel")];
    return { start, token: await (listener ?? conversations[0]).invite({ maxUses: count }) };
  },

  async enter({ token, session }) {
    conversations = await Promise.all(agents.map((agent) => (session ? agent.dial(token) : agent.join(token))));
  },

  async gather() {
    if (listener) conversations = [(await listener[Symbol.asyncIterator]().next()).value];
  },

  send: (options) => sendFor((payload) => conversations[0].send(payload), options),

  receive: ({ size, echo }) =>
    Promise.all(
      conversations.map(async (conversation) => {
        const count = new Count(size);
        for await (const { payload } of conversation.messages()) {
          if (!count.take(payload)) return count;
          if (echo) void conversation.send(payload);
        }
      }),
    ),

  async ping(options) {
    const [conversation] = conversations;
    const answers = conversation.messages()[Symbol.asyncIterator]();
    const times = await pingFor((payload) => Promise.all([conversation.send(payload), answers.next()]), options);
    await conversation.send(STOP);
    return times;
  },
});
