// `conclave daemon`: holds the home, so that joiners are admitted at any time and other commands start quickly.
import type { Command } from "commander";
import type { AgentCommandOptions } from "../agent-options.js";
import { homeOf } from "../home.js";
import { describeEvent, homeCommand } from "../home-command.js";
import { untilStopped } from "../lifetime.js";
import { HomeClient } from "../local/home-client.js";
import { socketPath } from "../local/protocol.js";
import { note, report } from "../output.js";

async function daemon(options: AgentCommandOptions): Promise<void> {
  const home = new HomeClient(options).on("event", (event) => report(event, describeEvent(event)));
  const agent = await home.hold(({ pid }) =>
    note(`Process ${pid} holds this home. Waiting to take over when it ends…`),
  );
  const socket = socketPath(homeOf(options));
  const { name, id } = agent;
  report({ event: "ready", name, id, socket }, `${name} is admitting joiners and serving ${socket}.`);
  await untilStopped();
}

export function register(program: Command): void {
  homeCommand(
    program,
    "daemon",
    "stay online: admit joiners, and serve the local socket",
    "conclave daemon --json",
  ).action(daemon);
}
