import { cpSync, rmSync } from "node:fs";
import { expect } from "vitest";
import { connect } from "../../src/transport/connect.js";
import { agent, CHANNEL, group, watched } from "../support/agents.js";
import { insider } from "../support/insider.js";
import { tempDir } from "../support/processes.js";
import { testRelay } from "../support/relays.js";
import { skipAhead } from "./clock.js";

export const RETENTION = { retentionSeconds: 600 };

/** A group whose members all have folders, on a relay with a disk. */
export async function durableGroup(members, relayOptions = {}, groupOptions = {}) {
  const relayDir = tempDir();
  const relay = await testRelay({ dataDir: relayDir, ...relayOptions });
  const dirs = Object.fromEntries(members.map((name) => [name, tempDir()]));
  const made = await group(relay.url, members, { ...groupOptions, options: (name) => ({ dataDir: dirs[name] }) });
  const { topic } = insider(made.channels[0]).state.log;
  return {
    ...made,
    relay,
    relayDir,
    dirs,
    restartRelay: () => testRelay({ dataDir: relayDir, port: Number(new URL(relay.url).port), ...relayOptions }),
    reopen: async (name) => watched((await agent(name, relay.url, { dataDir: dirs[name] })).channel(CHANNEL)),
    /** Ages out the channel's log, once those who are online have read it. */
    async expired() {
      const online = made.agents.flatMap((each) => each.channels());
      await Promise.all(online.map((channel) => channel.sync()));
      skipAhead(RETENTION.retentionSeconds + 1);
      const connection = await connect(relay.url, { timeoutMs: 60_000 });
      await expect.poll(() => connection.head(topic), { interval: 100 }).toBe(0);
      await connection.close();
    },
  };
}

export function replaceDir(target, source) {
  rmSync(target, { recursive: true });
  if (source) cpSync(source, target, { recursive: true });
}
