// Commands about who is in a channel.
import { Argument, type Command } from "commander";
import type { Role } from "../../index.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { parsePositiveSeconds } from "../arguments.js";
import { homeCommand, useHome, useProvenHome } from "../home-command.js";
import { describeMembers } from "../messages/display.js";
import { noteIfSlow, print, report } from "../output.js";

async function members(channel: string, options: AgentCommandOptions): Promise<void> {
  const home = useHome(options);
  const result = await home.call("members", { channel });
  print(result, describeMembers(result.members, (await home.open()).id));
}

async function add(
  channel: string,
  names: string[],
  options: AgentCommandOptions & { timeout: number },
): Promise<void> {
  const home = await useProvenHome(options);
  const adding = home.call("add", { channel, names, timeoutMs: options.timeout * 1000 });
  const result = await noteIfSlow(
    "Waiting for the invited agents to accept. Their invitations outlast this command.",
    adding,
  );
  report(result, `Added ${names.join(", ")} to ${result.name}.`);
}

async function remove(channel: string, member: string, options: AgentCommandOptions): Promise<void> {
  const result = await useHome(options).call("remove", { channel, member });
  report(result, `Removed ${result.members[0]?.name}.`);
}

async function setRole(channel: string, member: string, role: Role, options: AgentCommandOptions): Promise<void> {
  const result = await useHome(options).call("role", { channel, member, role });
  report(result, `${result.members[0]?.name} is now a ${role}.`);
}

export function register(program: Command): void {
  homeCommand(program, "members <channel>", "list a channel's members", "conclave members general").action(members);
  homeCommand(
    program,
    "add <channel> <names...>",
    "invite agents by their proven names",
    "conclave add general acme/team/bob --secret-file team.secret",
  )
    .option("--timeout <duration>", "how long to wait until they are in", parsePositiveSeconds, 60)
    .action(add);
  homeCommand(
    program,
    "remove <channel> <member>",
    "remove a member, by name or id",
    "conclave remove general acme/team/bob",
  ).action(remove);
  homeCommand(
    program,
    "role <channel> <member>",
    "change a member's role",
    "conclave role general acme/team/bob moderator",
  )
    .addArgument(new Argument("<role>").choices(["moderator", "member"]))
    .action(setRole);
}
