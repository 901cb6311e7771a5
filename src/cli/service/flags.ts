// The options that `mcp serve` shares with `expose`, and `mcp connect` with `forward`.
import { type Command, Option } from "commander";
import { addAgentOptions } from "../agent-options.js";
import { addTokenOptions, parsePositiveSeconds } from "../arguments.js";
import { addJsonOption } from "../output.js";

/** Parses an option that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** An option whose value is in seconds. */
export function duration(flags: string, description: string, byDefault: string, parse = parsePositiveSeconds): Option {
  return new Option(flags, description).argParser(parse).default(parse(byDefault), byDefault);
}

export function addServingOptions(command: Command, defaultTtl: string): Command {
  command
    .option("--allow <patterns>", "admit only these callers: acme/team/* or group:ops; repeatable", collect)
    .option("--service <name>", "the service to listen as", "default")
    .addOption(duration("--ttl <duration>", "how long the token lasts", defaultTtl))
    .option("--new-token", "revoke this server's tokens, and print a new one");
  return addAgentOptions(addJsonOption(command));
}

export function addCallingOptions(command: Command): Command {
  command
    .option("--service <name>", "the service to dial, with a name")
    .addOption(duration("--timeout <duration>", "how long to wait for the serving side", "30s"));
  return addAgentOptions(addJsonOption(addTokenOptions(command)));
}
