#!/usr/bin/env node
import { readFileSync } from "node:fs";
import { Command } from "commander";
import { ConclaveError, hasCode } from "../core/errors.js";
import { printError, reportFailure } from "./failure.js";
import { cleanUp, stop, stoppedWith } from "./lifetime.js";
import { addExamples, useJson } from "./output.js";

interface CommandModule {
  register(program: Command): void;
}

/** The modules that define commands, by the commands that each defines. Only the one that is run gets loaded. */
const MODULES: Array<[commands: string[], load: () => Promise<CommandModule>]> = [
  [["create", "channels", "rotate", "leave", "delete", "whoami"], () => import("./commands/channels.js")],
  [["invite", "revoke", "join", "accept"], () => import("./commands/tokens.js")],
  [["send"], () => import("./commands/send.js")],
  [["listen"], () => import("./commands/listen.js")],
  [["chat"], () => import("./commands/chat.js")],
  [["members", "add", "remove", "role"], () => import("./commands/members.js")],
  [["doctor"], () => import("./commands/doctor.js")],
  [["daemon"], () => import("./commands/daemon.js")],
  [["relay"], () => import("./commands/relay.js")],
  [["expose", "forward"], () => import("./commands/tunnel.js")],
  [["ca"], () => import("./commands/ca.js")],
  [["mcp"], () => import("./commands/mcp.js")],
  [["bridge"], () => import("./commands/bridge.js")],
  [["demo"], () => import("./commands/demo.js")],
];

/** Moves `--home`, `--name`, `--relay` and `--json` from before the command to after it, so that an alias can hold them. */
function commandFirst(given: string[]): string[] {
  const rest = [...given];
  const leading: string[] = [];
  while (/^--(json$|(home|name|relay)($|=))/.test(rest[0] ?? "")) {
    leading.push(...rest.splice(0, /^--json$|=/.test(rest[0] as string) ? 1 : 2));
  }
  // They go before the other options, which thus override them.
  const firstOption = rest.findIndex((word) => word.startsWith("-"));
  if (rest.length > 0 && firstOption !== 0) rest.splice(firstOption < 0 ? rest.length : firstOption, 0, ...leading);
  return rest;
}

/** An unset shell variable must not pass for no option, which could mean another home, no passphrase or no trust. */
function refuseEmptyValues(command: Command): void {
  for (const option of command.options) {
    const key = option.attributeName();
    if (command.getOptionValueSource(key) === "cli" && command.getOptionValue(key) === "") {
      throw new ConclaveError(
        "invalid_argument",
        `${option.long} was given an empty value. Fill it in, or leave it out.`,
      );
    }
  }
}

async function run(args: string[]): Promise<void> {
  const { version } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8"));
  const wanted = MODULES.filter(([commands]) => commands.includes(args[0] ?? ""));
  const help = `Run "conclave ${wanted.length > 0 ? `${args[0]} ` : ""}--help" for usage.`;
  const complain = (text: string): void =>
    printError(
      "invalid_argument",
      `${text
        .trim()
        .replace(/^error: /, "")
        // The value of a guessed option, such as --passphrase=…, may be a secret.
        .replace(/^(unknown option '[^=']*)=.*'/s, "$1'")
        .replace(/\s*\n/g, " ")
        .replace(/[^.)]$/, "$&.")} ${help}`,
    );
  const program = new Command("conclave")
    .description("End-to-end encrypted channels for AI agents.")
    .version(version)
    .enablePositionalOptions()
    .exitOverride()
    .configureOutput({ outputError: complain })
    .hook("preAction", (_program, command) => {
      useJson(command.optsWithGlobals().json === true);
      refuseEmptyValues(command);
    });
  addExamples(
    program,
    "conclave relay &",
    "conclave create acme/team/general --name acme/team/alice",
    "conclave invite acme/team/general",
    "conclave chat acme/team/general",
  );
  // A complaint about the arguments comes before they are parsed.
  useJson(args.includes("--json"));
  for (const [, load] of wanted.length > 0 ? wanted : MODULES) (await load()).register(program);
  await program.parseAsync(args, { from: "user" });
}

function fail(error: unknown): void {
  const stopped = hasCode(error, "aborted", "closed") ? stoppedWith() : undefined;
  process.exitCode = stopped ?? reportFailure(error);
}

// Whoever closes the pipe has read all that they want. Any other failure to write has lost output.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  const closed = ["EPIPE", "EIO", "ECONNRESET", "ERR_STREAM_DESTROYED"].includes(error.code ?? "");
  if (!closed) {
    printError("storage", `The output cannot be written (${error.code}). Check where it goes.`);
    process.exitCode = 8;
  }
  stop(closed ? 0 : 8);
});
process.stderr.on("error", () => {});
process.on("uncaughtException", (error) => process.exit(reportFailure(error)));

await run(commandFirst(process.argv.slice(2))).catch(fail);
await cleanUp().catch(fail);
// Output that nobody takes must not keep a stopped command alive.
if (stoppedWith() !== undefined) setTimeout(() => process.exit(), 1000).unref();
