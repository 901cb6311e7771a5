// `conclave daemon`: holds the home, so that joiners are admitted at any time and other commands start quickly.
import type { Command } from "commander";
import type { AgentCommandOptions } from "../agent-options.js";
import { homeOf } from "../home.js";
import { homeCommand } from "../home-command.js";
import { untilStopped } from "../lifetime.js";
import { HomeClient } from "../local/home-client.js";
import { socketPath } from "../local/protocol.js";
import { describeEvent } from "../messages/display.js";
import { note, report } from "../output.js";
import {
  addManagerOptions,
  type ManagerOptions,
  managerSettings,
  manageSlimGroups,
  startManager,
} from "../slim/manager.js";
import { hasSlimOptions } from "../slim/options.js";

async function daemon(options: AgentCommandOptions & ManagerOptions): Promise<void> {
  const managing = managerSettings(options);
  if (managing && hasSlimOptions(options)) return manageSlimGroups(options, managing);
  const home = new HomeClient(options).on("event", (event) => report(event, describeEvent(event)));
  const agent = await home.hold(({ pid }) =>
    note(`Process ${pid} holds this home. Waiting to take over when it ends…`),
  );
  const socket = socketPath(homeOf(options));
  const { name, id } = agent;
  const manager = managing && (await startManager(agent, managing));
  report({ event: "ready", name, id, socket, manager }, `${name} is admitting joiners and serving ${socket}.`);
  await untilStopped();
}

export function register(program: Command): void {
  const command = homeCommand(
    program,
    "daemon",
    "stay online: admit joiners, and serve the local socket",
    "conclave daemon --json",
    "conclave daemon --manager unix:///run/conclave/manager.sock",
  );
  addManagerOptions(command).action(daemon);
}
