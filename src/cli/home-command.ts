// What the commands that use the home's own agent have in common.
import { type Command, Option } from "commander";
import { type AgentCommandOptions, addAgentOptions } from "./agent-options.js";
import { HomeClient } from "./local/home-client.js";
import type { HomeEvent } from "./local/protocol.js";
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

const ENDINGS: Record<string, string> = {
  removed: "A moderator removed this agent from",
  left: "This agent left",
  deleted: "A moderator deleted",
};

/** An event as a sentence. */
export function describeEvent(event: HomeEvent): string {
  switch (event.event) {
    case "status":
      return event.status === "connected" ? "Connected to the relay." : "Lost the relay. Waiting for it to come back…";
    case "warning":
      return event.message;
    case "gap":
      return `Messages of ${event.channel} may be missing. ${event.message}`;
    case "closed":
      return `${ENDINGS[event.reason] ?? "This agent is no longer in"} ${event.channel}.`;
    case "role":
      return `${event.member.name} is now a ${event.member.role} of ${event.channel}.`;
    case "healed":
      return `${event.member.name} has a fresh seat in ${event.channel}.`;
    default:
      return `${event.member.name} ${event.event} ${event.channel}.`;
  }
}

/** The client of the home that the options name. Warnings, gaps and the connection's state go to stderr. */
export function useHome(options: AgentCommandOptions): HomeClient {
  return new HomeClient(options).on("event", (event) => {
    if (event.event === "status") note(describeEvent(event));
    else if (event.event === "warning" || event.event === "gap") warn(describeEvent(event));
  });
}
