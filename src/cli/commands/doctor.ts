// `conclave doctor`: checks each thing that a conversation depends on, and says what to do about those that fail.
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { scoped } from "../../core/async.js";
import { type ErrorCode, hasCode } from "../../core/errors.js";
import { openStore } from "../../store/open.js";
import { isLoopback, parseAddress } from "../../transport/address.js";
import { connect } from "../../transport/connect.js";
import { type AgentCommandOptions, passphraseOf } from "../agent-options.js";
import { parsePositiveSeconds } from "../arguments.js";
import { describeError, exitCodeOf } from "../failure.js";
import { homeOf, readSettings, type Settings } from "../home.js";
import { homeCommand } from "../home-command.js";
import { stopSignal } from "../lifetime.js";
import { HomeClient } from "../local/home-client.js";
import type { ChannelInfo } from "../local/protocol.js";
import { describeEvent } from "../messages/display.js";
import { harmless, paint, print, type Style, wantsJson } from "../output.js";
import { chooseRelay, explained, type RelayChoice, relayAuth, sameRelay, withoutCredentials } from "../relay-choice.js";

/** Tokens, proofs and certificates expire by the clock of whoever checks them. */
const MAX_SKEW_MS = 30_000;

interface Finding {
  check: string;
  status: "ok" | "warn" | "fail" | "skip";
  /** What was found and, unless all is well, what to do. */
  detail: string;
  code?: ErrorCode | "internal";
}

type DoctorOptions = AgentCommandOptions & { timeout: number };

const STYLES: Record<Finding["status"], Style> = { ok: "green", warn: "yellow", fail: "red", skip: "dim" };
const ok = (check: string, detail: string): Finding => ({ check, status: "ok", detail });
const doubt = (check: string, detail: string): Finding => ({ check, status: "warn", detail });
const skipped = (check: string, detail = "Not checked, because of the failure above."): Finding => ({
  check,
  status: "skip",
  detail,
});

function failed(check: string, error: unknown): Finding {
  stopSignal().throwIfAborted();
  const { code, message } = describeError(error);
  return { check, status: "fail", detail: message, code };
}

function judgeTls(relay: RelayChoice): Finding {
  const endpoints = parseAddress(relay.address);
  if (endpoints.every(({ secure }) => secure)) return ok("tls", "The relay's certificate is trusted.");
  if (endpoints.every(({ secure, host }) => secure || isLoopback(host))) return ok("tls", "Not needed on loopback.");
  return doubt(
    "tls",
    "None. Messages stay encrypted, but the network sees their topics and sizes. Use grpcs:// or tls://.",
  );
}

function judgeClock(offsetMs: number | undefined): Finding {
  if (offsetMs === undefined) return skipped("clock", "The relay does not tell its time.");
  if (Math.abs(offsetMs) <= MAX_SKEW_MS) return ok("clock", `Within ${MAX_SKEW_MS / 1000} s of the relay's.`);
  const gap = `${Math.round(Math.abs(offsetMs) / 1000)} s ${offsetMs > 0 ? "behind" : "ahead of"}`;
  return doubt(
    "clock",
    `${gap} the relay's, so tokens and proofs may seem expired. Turn on time synchronisation on both.`,
  );
}

/** One connection answers three questions in turn, and the code of its failure tells how far it got. */
async function checkRelay(relay: RelayChoice, timeoutMs: number): Promise<Finding[]> {
  const reached = ok("relay", `${withoutCredentials(relay.address)} answers.`);
  let connection: Awaited<ReturnType<typeof connect>>;
  try {
    connection = await connect(relay.address, { auth: relayAuth(relay), timeoutMs, signal: stopSignal() });
  } catch (cause) {
    const error = explained(cause, relay);
    if (hasCode(error, "untrusted")) return [reached, failed("tls", error), skipped("credentials"), skipped("clock")];
    if (hasCode(error, "unauthenticated", "not_permitted")) {
      return [reached, judgeTls(relay), failed("credentials", error), skipped("clock")];
    }
    return [failed("relay", error), skipped("tls"), skipped("credentials"), skipped("clock")];
  }
  const clock = await scoped({ signals: [stopSignal()], timeoutMs }, async (signal) =>
    connection.clockOffsetMs?.(signal),
  )
    .then(judgeClock, (error: unknown) => failed("clock", error))
    .finally(() => connection.close());
  return [reached, judgeTls(relay), ok("credentials", "The relay lets this agent in."), clock];
}

async function checkStore(home: string, options: DoctorOptions): Promise<Finding> {
  const dataDir = join(home, "agent");
  if (!existsSync(dataDir))
    return skipped("store", `There is none in ${home} yet. "conclave create" or "conclave join" makes it.`);
  const exposed = process.platform !== "win32" && (statSync(dataDir).mode & 0o077) !== 0;
  let detail = `${dataDir} opens.`;
  try {
    (await openStore({ dataDir, passphrase: passphraseOf(options) })).close();
  } catch (error) {
    if (!hasCode(error, "locked")) return failed("store", explained(error));
    detail = `${dataDir} is open in another process.`;
  }
  return exposed ? doubt("store", `Other users could enter ${dataDir}. Keep it at mode 700.`) : ok("store", detail);
}

function judgeChannel({
  name,
  role,
  members,
  epoch,
  fingerprint,
  state,
  hasUnread,
  unconfirmed,
}: ChannelInfo): Finding {
  if (state === "healing") {
    return doubt("channel", `${name} cannot be followed and awaits a fresh seat. Have any other member come online.`);
  }
  if (state === "catching_up")
    return doubt("channel", `${name} is still catching up. Leave "conclave daemon" running.`);
  if (unconfirmed > 0)
    return doubt("channel", `${name} has ${unconfirmed} unconfirmed sends. If they stay, check the relay.`);
  const waiting = hasUnread ? ", unread messages" : "";
  return ok(
    "channel",
    `${name}: ${role} among ${members}, epoch ${epoch}, fingerprint ${fingerprint.slice(0, 16)}${waiting}.`,
  );
}

async function checkChannels(options: DoctorOptions): Promise<Finding[]> {
  const troubles: Finding[] = [];
  const home = new HomeClient(options).on("event", (event) => {
    if (event.event === "gap" || event.event === "warning") troubles.push(doubt("channel", describeEvent(event)));
  });
  try {
    const { channels } = await home.call("channels", {});
    return channels.length > 0
      ? [...channels.map(judgeChannel), ...troubles]
      : [ok("channel", "This agent is in none.")];
  } catch (error) {
    return [failed("channel", error)];
  }
}

async function examine(
  options: DoctorOptions,
  found: (...findings: Finding[]) => void,
  healthy: () => boolean,
): Promise<void> {
  const home = homeOf(options);
  let settings: Settings = {};
  try {
    settings = readSettings(home);
  } catch (error) {
    found(failed("settings", error));
  }
  const relay = chooseRelay(options, settings, undefined);
  found(...(await checkRelay(relay, options.timeout * 1000)));
  found(await checkStore(home, options));
  if (!healthy()) found(skipped("channel"));
  // Opening the agent would create it, or move it to a relay that was only to be looked at.
  else if (!settings.relay || !sameRelay(settings.relay, relay.address)) {
    found(skipped("channel", "This home has no agent on that relay."));
  } else found(...(await checkChannels(options)));
}

async function doctor(options: DoctorOptions): Promise<void> {
  const checks: Finding[] = [];
  const failure = (): Finding | undefined => checks.find(({ status }) => status === "fail");
  function found(...findings: Finding[]): void {
    checks.push(...findings);
    if (wantsJson()) return;
    for (const { check, status, detail } of findings) {
      process.stdout.write(`${paint(STYLES[status], status.padEnd(4))}  ${check.padEnd(11)}  ${harmless(detail)}\n`);
    }
  }
  await examine(options, found, () => !failure());
  print({ ok: !failure(), checks });
  const code = failure()?.code;
  if (code) process.exitCode = exitCodeOf(code);
}

export function register(program: Command): void {
  homeCommand(program, "doctor", "check the relay, TLS, credentials, clock, store and channels", "conclave doctor")
    .option("--timeout <duration>", "how long to wait for the relay", parsePositiveSeconds, 5)
    .action(doctor);
}
