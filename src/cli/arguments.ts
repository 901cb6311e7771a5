// Parsers for option values, and the ways in which a secret reaches a command.
import { type Command, InvalidArgumentError } from "commander";
import { ConclaveError } from "../core/errors.js";
import { readTextFile } from "../core/files.js";
import { quoted } from "../core/text.js";

const UNIT_SECONDS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3600, d: 86_400 };

/** Seconds, from "30", "1.5s", "500ms", "10m", "2h" or "7d". */
export function parseSeconds(value: string): number {
  const [, amount, unit = "s"] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)?$/.exec(value.trim()) ?? [];
  if (amount === undefined) throw new InvalidArgumentError("Give seconds, or a duration such as 90s, 10m, 2h or 7d.");
  return Number(amount) * (UNIT_SECONDS[unit] as number);
}

/** Like `parseSeconds`, for a lifetime or a wait that cannot be 0. */
export function parsePositiveSeconds(value: string): number {
  const seconds = parseSeconds(value);
  if (seconds > 0) return seconds;
  throw new InvalidArgumentError("Give a duration above 0.");
}

export function parseCount(value: string): number {
  const count = /^\d+$/.test(value.trim()) ? Number(value) : 0;
  if (count >= 1 && Number.isSafeInteger(count)) return count;
  throw new InvalidArgumentError("Give a whole number of 1 or more.");
}

/** The secret in a file, without the white space around it. `what` names the file in errors: "token file". */
export function readSecretFile(path: string, what: string): string {
  const secret = readTextFile(path, what).trim();
  if (secret !== "") return secret;
  throw new ConclaveError("invalid_argument", `The ${what} ${quoted(path, 300)} is empty. Put the secret in it.`);
}

export interface TokenOptions {
  tokenFile?: string;
}

/** Adds `--token-file`, for a command whose token argument is optional. */
export function addTokenOptions(command: Command): Command {
  return command.option("--token-file <path>", "read the token from a file (or set CONCLAVE_TOKEN)");
}

/** The argument, else what `--token-file` holds, else `$CONCLAVE_TOKEN`. It is not checked, so it may be a name. */
export function readToken(argument: string | undefined, { tokenFile }: TokenOptions): string {
  if (argument !== undefined && tokenFile !== undefined) {
    throw new ConclaveError("invalid_argument", "Both a token and --token-file were given. Leave one out.");
  }
  const token =
    tokenFile === undefined ? (argument ?? process.env.CONCLAVE_TOKEN) : readSecretFile(tokenFile, "token file");
  if (token?.trim()) return token.trim();
  throw new ConclaveError(
    "invalid_argument",
    "No token was given. Pass it as an argument, with --token-file, or in CONCLAVE_TOKEN.",
  );
}
