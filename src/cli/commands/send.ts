// `conclave send`: text from the arguments or from stdin, or a file.
import { randomUUID } from "node:crypto";
import { basename } from "node:path";
import { addAbortSignal } from "node:stream";
import { type Command, InvalidArgumentError } from "commander";
import { ignore, scoped, sleep } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { parsePositiveSeconds } from "../arguments.js";
import { homeCommand, useHome } from "../home-command.js";
import { stopSignal } from "../lifetime.js";
import type { HomeClient } from "../local/home-client.js";
import type { Outgoing } from "../local/requests.js";
import { formatBytes } from "../messages/display.js";
import { readPayload, textLines } from "../messages/input.js";
import { note, noteIfSlow, print, wantsJson } from "../output.js";

const BAR_CELLS = 24;
const BAR_REFRESH_MS = 100;
const LINES_PER_REQUEST = 1000;

interface SendOptions extends AgentCommandOptions {
  file?: string;
  id?: string;
  protocol?: string;
  contentType?: string;
  header?: Array<[name: string, value: string]>;
  replyTo?: string;
  timeout?: number;
}

function addHeader(text: string, headers: SendOptions["header"] = []): SendOptions["header"] {
  const equals = text.indexOf("=");
  if (equals < 1) throw new InvalidArgumentError("Write it as NAME=VALUE.");
  return [...headers, [text.slice(0, equals), text.slice(equals + 1)]];
}

/** A message with the options applied. Each has an id, so that sending it again to a new holder cannot double it. */
function compose(options: SendOptions, content: Pick<Outgoing, "text" | "base64">, filename?: string): Outgoing {
  const { id = randomUUID(), protocol, contentType, header = [], replyTo } = options;
  const named = Object.entries({ filename, "reply-to": replyTo, thread: replyTo }).filter(
    (entry): entry is [string, string] => entry[1] !== undefined,
  );
  return { id, protocol, contentType, headers: Object.fromEntries([...named, ...header]), ...content };
}

async function deliver(
  home: HomeClient,
  channel: string,
  messages: Outgoing[],
  { timeout }: SendOptions,
): Promise<void> {
  const onTimeout = (): ConclaveError =>
    new ConclaveError(
      "timeout",
      'The relay has not confirmed the message, which may still arrive. Run "conclave doctor"; with --id, sending again is safe.',
    );
  const limits = { signals: [stopSignal()], timeoutMs: timeout === undefined ? undefined : timeout * 1000, onTimeout };
  const { ids } = await scoped(limits, (signal) => home.call("send", { channel, messages }, signal));
  for (const id of ids) print({ id });
}

/** Draws the share of a message that the relay has stored, until the signal fires. */
async function showProgress(
  home: HomeClient,
  channel: string,
  id: string,
  total: number,
  signal: AbortSignal,
): Promise<void> {
  for (;;) {
    const { bytes } = await home.call("progress", { channel, id }, signal);
    if (!signal.aborted) drawBar(bytes, total);
    await sleep(BAR_REFRESH_MS, signal);
  }
}

function drawBar(bytes: number, total: number): void {
  const share = total === 0 ? 1 : bytes / total;
  const bar = "#".repeat(Math.floor(share * BAR_CELLS)).padEnd(BAR_CELLS, "-");
  process.stderr.write(`\r[${bar}] ${String(Math.floor(share * 100)).padStart(3)}% of ${formatBytes(total)}`);
}

async function sendFile(home: HomeClient, channel: string, path: string, options: SendOptions): Promise<void> {
  const payload = await readPayload(path, stopSignal());
  const message = compose(options, { base64: payload.toString("base64") }, path === "-" ? "stdin" : basename(path));
  await home.open();
  const sending = deliver(home, channel, [message], options);
  if (!process.stderr.isTTY || wantsJson()) return sending;
  try {
    await scoped({ signals: [] }, (signal) => {
      showProgress(home, channel, message.id as string, payload.length, signal).catch(ignore);
      return sending;
    });
    drawBar(payload.length, payload.length);
  } finally {
    process.stderr.write("\n");
  }
}

async function sendLines(home: HomeClient, wanted: string, options: SendOptions): Promise<void> {
  // A mistake in the channel's name shows before anything is typed.
  const channel = (await home.channel(wanted)).id;
  if (process.stdin.isTTY) note("Each line is sent as a message. End with Ctrl-D.");
  try {
    for await (const lines of textLines(addAbortSignal(stopSignal(), process.stdin))) {
      for (let at = 0; at < lines.length; at += LINES_PER_REQUEST) {
        const messages = lines.slice(at, at + LINES_PER_REQUEST).map((text) => compose(options, { text }));
        await deliver(home, channel, messages, options);
      }
    }
  } catch (error) {
    stopSignal().throwIfAborted();
    throw error;
  }
}

async function send(channel: string, words: string[], options: SendOptions): Promise<void> {
  const home = useHome(options);
  if (options.file !== undefined) {
    if (words.length > 0)
      throw new ConclaveError("invalid_argument", "Both text and --file were given. Send one at a time.");
    return sendFile(home, channel, options.file, options);
  }
  if (words.length > 0) {
    await home.open();
    const sending = deliver(home, channel, [compose(options, { text: words.join(" ") })], options);
    return noteIfSlow("Waiting for the relay to store the message…", sending);
  }
  if (options.id !== undefined) {
    throw new ConclaveError(
      "invalid_argument",
      "--id names one message, and stdin may hold many. Give the text, or --file.",
    );
  }
  return sendLines(home, channel, options);
}

export function register(program: Command): void {
  homeCommand(
    program,
    "send <channel> [text...]",
    "send text, each line of stdin, or a file",
    'conclave send general "The build is green."',
    "tail -f build.log | conclave send general",
    "conclave send general --file report.pdf",
  )
    .option("--file <path>", 'send these bytes as one message; "-" is stdin')
    .option("--reply-to <id>", "the message that this one answers")
    .option("--header <name=value>", "add a header; may be repeated", addHeader)
    .option("--protocol <tag>", 'the protocol tag (default: "raw")')
    .option("--content-type <type>", "the payload's media type")
    .option("--id <id>", "the message's id: a repeat is sent once")
    .option(
      "--timeout <duration>",
      "how long to wait for the relay to confirm (default: for ever)",
      parsePositiveSeconds,
    )
    .action(send);
}
