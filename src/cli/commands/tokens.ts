// Commands that make, end and use tokens, and that answer invitations by name.
import { type Command, Option } from "commander";
import { sleep } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import type { Role } from "../../index.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { addTokenOptions, parseCount, parsePositiveSeconds, readToken, type TokenOptions } from "../arguments.js";
import { homeCommand, useHome, useProvenHome } from "../home-command.js";
import { stopSignal } from "../lifetime.js";
import type { HomeClient } from "../local/home-client.js";
import { joinWithToken } from "../local/joining.js";
import { describeEvent } from "../messages/display.js";
import { note, print, report, wantsJson } from "../output.js";
import { explained } from "../relay-choice.js";

/** Expiry and revocation raise no event, so the token's state is asked for. */
const POLL_MS = 250;

interface InviteOptions extends AgentCommandOptions {
  uses: number;
  ttl: number;
  role: Role;
  for?: string;
  replace?: string;
  wait?: boolean;
}

async function invite(wanted: string, options: InviteOptions): Promise<void> {
  const { uses: maxUses, ttl, role, for: name, replace } = options;
  const home = useHome(options);
  const channel = options.wait ? (await home.channel(wanted)).id : wanted;
  const { token } = await home
    .call("invite", { channel, maxUses, ttlSeconds: Math.ceil(ttl), role, name, replace })
    .catch((error: unknown) => {
      throw explained(error);
    });
  print({ token }, token);
  if (options.wait) return untilUsed(home, channel, token);
  if (process.stdout.isTTY && !wantsJson()) {
    note('Its holder runs "conclave join TOKEN", and gets in when a moderator next runs any conclave command.');
  }
}

async function untilUsed(home: HomeClient, channel: string, token: string): Promise<void> {
  home.on(
    "event",
    (event) => event.event === "joined" && event.channelId === channel && report(event, describeEvent(event)),
  );
  note('Waiting for someone to run "conclave join" with this token…');
  for (;;) {
    const { state } = await home.call("token", { channel, token });
    if (state === "used") return;
    if (state !== "open") {
      const cause = state === "expired" ? "expired" : "was revoked";
      throw new ConclaveError(
        `token_${state}`,
        `The token ${cause} before it was used up. Make another with "conclave invite".`,
      );
    }
    await sleep(POLL_MS, stopSignal());
  }
}

async function revoke(
  channel: string,
  given: string | undefined,
  options: AgentCommandOptions & TokenOptions,
): Promise<void> {
  await useHome(options).call("revoke", { channel, token: readToken(given, options) });
  report({ revoked: true }, "The token is revoked.");
}

async function join(
  given: string | undefined,
  options: AgentCommandOptions & TokenOptions & { timeout: number; receive: boolean },
): Promise<void> {
  const { timeout, receive } = options;
  const channel = await joinWithToken(useHome(options), readToken(given, options), {
    timeoutMs: timeout * 1000,
    receive,
  });
  report(channel, `Joined ${channel.name}. Talk with "conclave chat", "conclave send" or "conclave listen".`);
}

async function accept(channel: string, options: AgentCommandOptions & { timeout: number }): Promise<void> {
  parseName(channel, "channel name");
  const home = await useProvenHome(options);
  note(`Waiting for an invitation to ${channel}, and then for a moderator to admit this agent…`);
  const joined = await home.call("accept", { channel, timeoutMs: options.timeout * 1000 });
  report(joined, `Joined ${joined.name}.`);
}

export function register(program: Command): void {
  homeCommand(
    program,
    "invite <channel>",
    "print a token that lets its holder join",
    "conclave invite general --wait",
    "conclave invite general --uses 10 --ttl 7d > team.token",
  )
    .option("--uses <count>", "how many agents may join with it", parseCount, 1)
    .option("--ttl <duration>", "how long it lasts", parsePositiveSeconds, 3600)
    .addOption(
      new Option("--role <role>", "the role of those who join").choices(["moderator", "member"]).default("member"),
    )
    .option("--for <name>", "admit only an agent of this name")
    .option("--replace <member>", "end the seat of this member, who lost its key, when the token is used")
    .option("--wait", "stay, and admit joiners, until the token is used up")
    .action(invite);
  addTokenOptions(
    homeCommand(program, "revoke <channel> [token]", "end a token", "conclave revoke general --token-file team.token"),
  ).action(revoke);
  addTokenOptions(
    homeCommand(
      program,
      "join [token]",
      "join a channel, on the relay that the token names",
      "conclave join cnv_… --name acme/team/bob",
    ),
  )
    .option("--timeout <duration>", "how long to wait for a moderator", parsePositiveSeconds, 60)
    .option("--no-receive", "only send or moderate: keep no messages")
    .action(join);
  homeCommand(
    program,
    "accept <channel>",
    'accept an invitation from "conclave add"',
    "conclave accept acme/team/general --secret-file team.secret",
  )
    .option("--timeout <duration>", "how long to wait", parsePositiveSeconds, 60)
    .action(accept);
}
