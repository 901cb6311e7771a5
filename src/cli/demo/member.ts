// One agent of the demo, in a process of its own. It does what its parent asks.
import { type Agent, type Channel, createAgent } from "../../index.js";

let agent: Agent;
let channel: Channel;
let closedBecause = "";

function hold(entered: Channel): void {
  channel = entered.on("closed", (reason) => {
    closedBecause = reason;
  });
}

const actions = {
  async open(name: string, relay: string, dataDir: string): Promise<void> {
    agent = await createAgent({ name, relay, dataDir, auth: { token: "" } });
    for (const stored of agent.channels()) hold(stored);
  },
  create: async (name: string): Promise<void> => hold(await agent.create(name)),
  invite: (): Promise<string> => channel.invite(),
  join: async (token: string): Promise<void> => hold(await agent.join(token)),
  send: async (text: string): Promise<void> => void (await channel.send(text)),
  remove: (name: string): Promise<void> => channel.remove(name),
  /** All that has come, each as sender and text. */
  async read(): Promise<string[]> {
    await channel.sync();
    return (await channel.receive({ timeoutMs: 0 })).map((message) => `${message.from.name}: ${message.text()}`);
  },
  state: async (): Promise<{ fingerprint: string; closedBecause: string }> => ({
    fingerprint: channel.fingerprint,
    closedBecause,
  }),
  close: (): Promise<void> => agent.close(),
};

export type Actions = typeof actions;

process.on("message", async ({ action, args }: { action: keyof Actions; args: [string, string, string] }) => {
  try {
    process.send?.({ value: await (actions[action] as (...given: string[]) => Promise<unknown>)(...args) });
  } catch (error) {
    process.send?.({ error: (error as Error).message });
  }
});
process.on("disconnect", () => process.exit());
