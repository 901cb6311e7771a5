// What the commands that use the home's own agent have in common.
import { type Command, Option } from "commander";
import { ConclaveError } from "../core/errors.js";
import { type AgentCommandOptions, addAgentOptions } from "./agent-options.js";
import { homeOf, readSettings } from "./home.js";
import { HomeClient } from "./local/home-client.js";
import { describeEvent } from "./messages/display.js";
import { addExamples, addJsonOption, note, warn } from "./output.js";

/** Adds a command with `--json`, the agent options and examples. `usage` is its name and arguments. */
export function homeCommand(program: Command, usage: string, description: string, ...examples: string[]): Command {
  const command = program.command(usage).description(description).helpGroup("Channel commands:");
  return addExamples(addHomeOptions(addJsonOption(command)), ...examples);
}

export function addHomeOptions(command: Command): Command {
  const forget = new Option("--forget-identity", "drop the identity options that the home remembers");
  return addAgentOptions(command).addOption(forget.helpGroup("Identity:"));
}

/** Opens the home for a command that reaches agents by name, which needs names to be proven. */
export async function useProvenHome(options: AgentCommandOptions): Promise<HomeClient> {
  const home = useHome(options);
  await home.open();
  const { identity = {}, needsSecret } = readSettings(homeOf(options));
  if (needsSecret || Object.keys(identity).length > 0) return home;
  throw new ConclaveError(
    "invalid_argument",
    'Invitations by name need proven names. Add identity options such as --secret-file, or use "conclave invite".',
  );
}

/** The client of the home that the options name. Warnings, gaps and the connection's state go to stderr. */
export function useHome(options: AgentCommandOptions): HomeClient {
  return new HomeClient(options).on("event", (event) => {
    if (event.event === "status") note(describeEvent(event));
    else if (event.event === "warning" || event.event === "gap") warn(describeEvent(event));
  });
}
