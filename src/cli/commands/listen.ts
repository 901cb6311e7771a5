// `conclave listen`: messages on stdout, as they come.
import type { Command } from "commander";
import { ConclaveError, hasCode } from "../../core/errors.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { parseCount, parseSeconds } from "../arguments.js";
import { homeCommand } from "../home-command.js";
import { stopSignal } from "../lifetime.js";
import { HomeClient } from "../local/home-client.js";
import type { HomeEvent, MessageRecord } from "../local/protocol.js";
import { describeEvent, formatMessage, messageAsJson } from "../messages/display.js";
import { readMessages } from "../messages/reading.js";
import { prepareFolder } from "../messages/saving.js";
import { jsonLine, note, paint, wantsJson, warn, written } from "../output.js";

interface ListenOptions extends AgentCommandOptions {
  count?: number;
  timeout?: number;
  save?: string;
}

/** Events are no messages, so they go to stderr. */
function tell(event: HomeEvent): void {
  if (wantsJson()) process.stderr.write(jsonLine(event));
  else if (event.event === "warning" || event.event === "gap") warn(describeEvent(event));
  else note(describeEvent(event));
}

async function listen(wanted: string | undefined, options: ListenOptions): Promise<void> {
  const { count, timeout, save } = options;
  if (save !== undefined) prepareFolder(save);
  const signal = stopSignal();
  let channel = wanted;
  const home = new HomeClient(options).on("event", (event) => {
    const elsewhere = "channel" in event && channel !== wanted && event.channelId !== channel;
    // A gap is told in its place among the messages.
    if (!elsewhere && event.event !== "gap") tell(event);
  });

  try {
    const { channels } = await home.call("channels", { channel: wanted });
    if (wanted !== undefined) channel = channels[0]?.id;
    if (timeout !== 0 && !wantsJson()) note(`Waiting for messages in ${wanted ? channels[0]?.name : "every channel"}…`);
  } catch (error) {
    // A channel that has just ended may have messages left. If there is no such channel, reading says so.
    if (!hasCode(error, "not_found")) throw error;
  }

  function show(message: MessageRecord, savedAs: string | undefined): Promise<boolean> {
    if (wantsJson()) return written(messageAsJson(message, savedAs));
    const place = wanted === undefined ? `${paint("dim", `[${message.channel}]`)} ` : "";
    return written(`${place}${formatMessage(message, savedAs)}\n`);
  }
  const timeoutMs = timeout === undefined ? undefined : timeout * 1000;
  const shown = await readMessages(home, { channel, count, timeoutMs, save, signal, show, onGap: tell });
  if (count === undefined || shown === count) return;
  signal.throwIfAborted();
  if (timeout === undefined) return;
  throw new ConclaveError(
    "timeout",
    `${shown} of ${count} messages came within ${timeout} s. Listen again, or raise --timeout.`,
  );
}

export function register(program: Command): void {
  homeCommand(
    program,
    "listen [channel]",
    "print unread messages, and then new ones, of one channel or all",
    "conclave listen general --save downloads",
    "conclave listen general --json --count 1 --timeout 30",
    "conclave listen --timeout 0",
  )
    .option("--count <number>", "end after this many messages", parseCount)
    .option("--timeout <duration>", "end after this time; with 0, after what is waiting", parseSeconds)
    .option("--save <folder>", "write received files here")
    .action(listen);
}
