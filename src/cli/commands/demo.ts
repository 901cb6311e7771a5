import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Command } from "commander";
import { abortable } from "../../core/async.js";
import type { Member } from "../demo/cast.js";
import { atExit, stopSignal } from "../lifetime.js";
import { addExamples, addJsonOption, print } from "../output.js";

async function demo(): Promise<void> {
  const [{ startRelay }, { channelStory }, { bridgeStory, mcpStory }] = await Promise.all([
    import("../../relay/index.js"),
    import("../demo/channel-story.js"),
    import("../demo/protocol-story.js"),
  ]);
  const signal = stopSignal();
  const root = mkdtempSync(join(tmpdir(), "conclave-demo-"));
  const members: Member[] = [];
  const relay = await startRelay({ port: 0, dataDir: join(root, "relay") });
  atExit(async () => {
    await Promise.all(members.map((member) => member.exit()));
    await relay.close();
    rmSync(root, { recursive: true, force: true });
  });
  print({ relay: relay.url }, `A relay listens on ${relay.url}.`);
  await abortable(channelStory(relay.url, root, members), signal);
  await mcpStory(relay.url);
  await bridgeStory(relay.url);
  print({ ok: true }, "\nEvery check passed.");
}

export function register(program: Command): void {
  const command = program.command("demo").description("show channels, MCP and a bridge on a relay of its own");
  addExamples(addJsonOption(command), "conclave demo").action(demo);
}
