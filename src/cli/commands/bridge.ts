import { type Command, Option } from "commander";
import { addAgentOptions } from "../agent-options.js";
import { parseSeconds } from "../arguments.js";
import { addSideOptions, type BridgeCommandOptions } from "../bridge/sides.js";
import { addExamples, addJsonOption } from "../output.js";
import { addSlimSideOptions } from "../slim/bridge-side.js";

async function run(options: BridgeCommandOptions): Promise<void> {
  if (options.serve) await (await import("../bridge/calls.js")).bridgeCalls(options);
  else await (await import("../bridge/messages.js")).bridgeMessages(options);
}

export function register(program: Command): void {
  const command = program
    .command("bridge")
    .description("join two channels, or let callers of one protocol use an agent of another")
    .usage("(--from CHANNEL | --serve PROTOCOL) --to CHANNEL_OR_TARGET [options]")
    .option("--from <channel>", "a token for the channel to read; once joined, its name will do")
    .option("--to <channel-or-target>", "the channel to write; with --serve, a service's token, name or URL")
    .option("--from-file <path>", "read --from from a file")
    .option("--to-file <path>", "read --to from a file")
    .option("--from-protocol <tag>", "take only messages of this protocol")
    .option(
      "--to-protocol <tag>",
      "translate into a2a, acp, mcp, map, slim or raw; with --serve, what the target speaks",
    )
    .option("--both-ways", "forward in the other direction too")
    .addOption(
      new Option("--timeout <duration>", "to join, or to reach the target").argParser(parseSeconds).default(60, "60s"),
    )
    .action(run);
  const gatewayOptions = [
    new Option("--serve <protocol>", "take calls in this protocol, and print the token for callers")
      .choices(["a2a", "acp", "mcp"])
      .conflicts(["from", "fromFile", "fromProtocol", "bothWays"]),
    new Option("--service <name>", "the service to listen as (default: default)"),
    new Option("--to-service <name>", "the target's service, with a name"),
    new Option("--allow <patterns>", "admit only these callers: acme/team/*,group:ops"),
    new Option("--ttl <duration>", "how long the token lasts (default: 30d)").argParser(parseSeconds),
    new Option("--new-token", "revoke this gateway's tokens, and print a new one"),
  ];
  for (const option of gatewayOptions) command.addOption(option.helpGroup("Gateway:"));
  addExamples(
    addSlimSideOptions(addSideOptions(addAgentOptions(addJsonOption(command)))),
    "conclave bridge --from cnv_... --to cnv_... --both-ways",
    "conclave bridge --from acme/team/plans --from-protocol a2a --to acme/ops/alerts --to-protocol map",
    "conclave bridge --from slim://acme/team/room --to cnv_... --slim-node http://127.0.0.1:46357 --slim-name acme/team/bridge --slim-moderator acme/team/lead",
    "conclave bridge --serve mcp --to http://127.0.0.1:9999 --to-protocol a2a",
  );
}
