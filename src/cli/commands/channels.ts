// Commands about this agent and its channels as wholes.
import type { Command } from "commander";
import { type AgentCommandOptions, givenName } from "../agent-options.js";
import { homeOf, readSettings } from "../home.js";
import { homeCommand, useHome } from "../home-command.js";
import { shortId } from "../local/lookup.js";
import { note, print, report, table, wantsJson } from "../output.js";

async function create(name: string, options: AgentCommandOptions & { receive: boolean }): Promise<void> {
  const channel = await useHome(options).call("create", { name, receive: options.receive });
  report(channel, `Created ${channel.name}. Make a token for someone with "conclave invite ${channel.name}".`);
}

async function channels(options: AgentCommandOptions): Promise<void> {
  const all = (await useHome(options).call("channels", {})).channels;
  const rows = all.map(({ name, id, role, members }) => [
    name,
    role,
    `${members} member${members === 1 ? "" : "s"}`,
    shortId(id),
  ]);
  print({ channels: all }, all.length > 0 ? table(rows) : undefined);
  if (all.length === 0 && !wantsJson()) note('This agent is in no channel. See "conclave create" and "conclave join".');
}

async function whoami(options: AgentCommandOptions): Promise<void> {
  const home = homeOf(options);
  const known = readSettings(home);
  // What is remembered needs no relay. Anything new is remembered by opening the agent.
  const settled = known.id && !options.relay && (givenName(options) ?? known.name) === known.name;
  const { name = "", id = "", relay = "" } = settled ? known : await useHome(options).open();
  const facts = { name, id, relay, home };
  print(facts, table(Object.entries(facts)));
}

/** The action of a command that takes a channel and reports in one sentence. */
function simple(
  method: "rotate" | "leave" | "delete",
  done: string,
): (channel: string, options: AgentCommandOptions) => Promise<void> {
  return async (channel, options) => {
    const result = await useHome(options).call(method, { channel });
    report(result, `${done} ${result.name}.`);
  };
}

export function register(program: Command): void {
  homeCommand(
    program,
    "create <channel>",
    "start a channel, as its moderator",
    "conclave create acme/team/general --name acme/team/alice",
  )
    .option("--no-receive", "only send or moderate: keep no messages")
    .action(create);
  homeCommand(program, "channels", "list this agent's channels", "conclave channels --json").action(channels);
  homeCommand(program, "rotate <channel>", "replace this agent's keys in a channel", "conclave rotate general").action(
    simple("rotate", "This agent has fresh keys in"),
  );
  homeCommand(program, "leave <channel>", "leave a channel", "conclave leave general").action(simple("leave", "Left"));
  homeCommand(program, "delete <channel>", "end a channel for everyone", "conclave delete acme/team/general").action(
    simple("delete", "Deleted"),
  );
  homeCommand(program, "whoami", "show this agent's name, id, relay and home", "conclave whoami").action(whoami);
}
