// A SLIM group as one side of `conclave bridge`.
import { type Command, Option } from "commander";
import { ignore, scoped, sleep } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { parseName } from "../../core/names.js";
import { checkPattern, matchesPattern } from "../../core/patterns.js";
import type { SlimAgent, SlimGroup } from "../../slim/index.js";
import { addToList } from "../identity-options.js";
import { stopSignal } from "../lifetime.js";
import { note, warn } from "../output.js";
import {
  addSlimOptions,
  discardMessages,
  hasSlimOptions,
  misuse,
  openSlimAgent,
  type SlimCommandOptions,
} from "./options.js";

export type SlimSideOptions = SlimCommandOptions & { slimAdd?: string[]; slimModerator?: string };

/** No Conclave name or token can begin so. */
const SCHEME = "slim://";
const INVITE_AGAIN_MS = 10_000;

export function addSlimSideOptions(command: Command): Command {
  return addSlimOptions(
    command,
    new Option("--slim-moderator <pattern>", "for a side slim://GROUP: wait to be invited by this name"),
    new Option("--slim-add <names>", "or create the group, and keep inviting these names")
      .argParser(addToList)
      .conflicts("slimModerator"),
  );
}

/** The group's name, if `value` is `slim://org/namespace/group`. */
export function slimGroupName(value: string): string | undefined {
  return value.startsWith(SCHEME) ? parseName(value.slice(SCHEME.length), "SLIM group") : undefined;
}

/** Refuses before any token is spent. */
export function checkSlimSides(count: number, options: SlimSideOptions): void {
  if (count > 1) throw misuse("Only one side of a bridge can be a SLIM group.");
  if (count === 0) {
    if (hasSlimOptions(options)) throw misuse(`The --slim options need --from or --to ${SCHEME}org/namespace/group.`);
  } else if (options.slimModerator !== undefined) {
    checkPattern(options.slimModerator);
  } else if (options.slimAdd?.length) {
    for (const name of options.slimAdd) parseName(name);
  } else {
    // Otherwise anyone with a token could make a group of that name, and be sent the other side's messages.
    throw misuse("Say who may invite the bridge with --slim-moderator, or whom it invites with --slim-add.");
  }
}

/** A participant that restarts has lost its keys, and cannot ask to come back. */
async function keepInviting(group: SlimGroup, name: string): Promise<void> {
  const signal = stopSignal();
  for (;;) {
    try {
      await group.add(name, { signal });
    } catch (error) {
      if (!hasCode(error, "timeout", "name_taken")) {
        if (!hasCode(error, "aborted", "closed")) warn(`${(error as Error).message} It is not invited again.`);
        return;
      }
    }
    await sleep(INVITE_AGAIN_MS, signal);
  }
}

async function awaitInvitation(agent: SlimAgent, name: string, pattern: string, timeoutMs: number): Promise<SlimGroup> {
  note(`Waiting for ${pattern} to invite ${agent.name} to the SLIM group ${name}…`);
  const onTimeout = (): ConclaveError =>
    new ConclaveError("timeout", `No invitation to ${name} came. Invite ${agent.name}, or allow more with --timeout.`);
  return scoped({ signals: [stopSignal()], timeoutMs, onTimeout }, async (signal) => {
    for await (const invitation of agent.invitations({ signal })) {
      const { channel, from } = invitation;
      if (channel === name && from.verified && matchesPattern(pattern, from.name)) return invitation.accept({ signal });
      warn(
        `Declined an invitation to ${channel} from ${from.name}${from.verified ? "" : ", whose token names nobody"}.`,
      );
      await invitation.decline();
    }
    throw new ConclaveError("closed", "The SLIM agent was closed.");
  });
}

/** Connects, and gives the function that enters the group. Untagged messages count as `protocol`. */
export async function connectSlimSide(
  name: string,
  how: { protocol: string | undefined; read: boolean; timeoutMs: number },
  options: SlimSideOptions,
): Promise<() => Promise<SlimGroup>> {
  const agent = await openSlimAgent(options, how.protocol);
  const { slimModerator: moderator, slimAdd = [] } = options;
  return async () => {
    const group = await (moderator
      ? awaitInvitation(agent, name, checkPattern(moderator), how.timeoutMs)
      : agent.create(name));
    for (const participant of slimAdd) keepInviting(group, participant).catch(ignore);
    if (!how.read) discardMessages(group).catch(ignore);
    return group;
  };
}
