// `conclave chat`: a channel in a terminal.
import { randomUUID } from "node:crypto";
import type { Command } from "commander";
import { onAbort } from "../../core/async.js";
import { ConclaveError } from "../../core/errors.js";
import { quoted } from "../../core/text.js";
import type { AgentCommandOptions } from "../agent-options.js";
import { describeError } from "../failure.js";
import { homeCommand } from "../home-command.js";
import { stopSignal } from "../lifetime.js";
import { HomeClient } from "../local/home-client.js";
import type { ChannelInfo, HomeEvent } from "../local/protocol.js";
import { describeEvent, describeMembers, formatMessage, messageAsJson } from "../messages/display.js";
import { LineEditor } from "../messages/line-editor.js";
import { readMessages } from "../messages/reading.js";
import { prepareFolder } from "../messages/saving.js";
import { harmless, jsonLine, paint, type Style, wantsJson } from "../output.js";

const HELP = [
  "/invite         make a token for one more member",
  "/members        list the members",
  "/remove MEMBER  remove a member",
  "/quit           end this chat and stay a member (or Ctrl-D)",
  "//TEXT          send text that begins with a slash",
].join("\n");

class Chat {
  readonly #home: HomeClient;
  readonly #channel: ChannelInfo;
  readonly #self: { name: string; id: string };
  readonly #editor = new LineEditor();

  constructor(home: HomeClient, channel: ChannelInfo, self: { name: string; id: string }) {
    this.#home = home;
    this.#channel = channel;
    this.#self = self;
  }

  async run(save: string | undefined, connected: boolean): Promise<void> {
    const { name, id, members } = this.#channel;
    const ending = new AbortController();
    const { signal } = ending;
    onAbort(stopSignal(), () => ending.abort());
    this.#home.on("event", (event) => {
      if (event.event !== "gap" && (!("channelId" in event) || event.channelId === id)) this.#tell(event);
    });
    this.#showState(connected);
    const count = `${members} member${members === 1 ? "" : "s"}`;
    this.#say(
      { event: "ready", channel: name, members },
      `${name}: ${count}, end-to-end encrypted. Type /help for commands.`,
    );

    const reading = readMessages(this.#home, {
      channel: id,
      save,
      signal,
      onGap: (gap) => this.#tell(gap),
      show: (message, file) =>
        this.#editor.write(wantsJson() ? messageAsJson(message, file) : `${formatMessage(message, file)}\n`),
    });
    const parts = [reading, this.#takeInput(signal)].map((part) => part.finally(() => ending.abort()));
    for (const outcome of await Promise.allSettled(parts)) if (outcome.status === "rejected") throw outcome.reason;
  }

  /** Lines are carried out in order. Typing goes on meanwhile, also while the relay is away. */
  async #takeInput(signal: AbortSignal): Promise<void> {
    for await (const line of this.#editor.lines(signal)) {
      if (line.trim() === "/quit") return;
      await this.#carryOut(line, signal).catch((failure: unknown) => {
        const error = describeError(failure);
        const message = signal.aborted ? `Not confirmed: ${quoted(line)}` : error.message;
        this.#say({ error: { ...error, message } }, message, "red");
      });
    }
  }

  async #carryOut(line: string, signal: AbortSignal): Promise<void> {
    const home = this.#home;
    const channel = this.#channel.id;
    if (!line.startsWith("/") || line.startsWith("//")) {
      await home.call("send", { channel, messages: [{ id: randomUUID(), text: line.replace(/^\//, "") }] }, signal);
      return;
    }
    const [command = "", member, ...excess] = line.trim().split(/\s+/);
    if (command === "/remove" && member && excess.length === 0) {
      await home.call("remove", { channel, member }, signal);
    } else if (command === "/invite" && !member) {
      const { token } = await home.call("invite", { channel }, signal);
      this.#say({ token }, `For one agent, within an hour:\nconclave join ${token}`);
    } else if (command === "/members" && !member) {
      const { members } = await home.call("members", { channel }, signal);
      this.#say({ members }, describeMembers(members, this.#self.id));
    } else if (command === "/help") {
      this.#say({ help: HELP }, HELP);
    } else {
      throw new ConclaveError(
        "invalid_argument",
        `${quoted(line)} is no command, and was not sent. Type /help for the list.`,
      );
    }
  }

  #tell(event: HomeEvent): void {
    if (event.event === "status") this.#showState(event.status === "connected");
    this.#say(event, describeEvent(event), event.event === "gap" || event.event === "warning" ? "yellow" : "dim");
  }

  #showState(connected: boolean): void {
    this.#editor.setPrompt(`${paint("bold", this.#self.name)}${connected ? "" : paint("red", " (offline)")}> `);
  }

  /** The chat's own lines begin with a star and a space, which no sender's name can. */
  #say(data: object, text: string, style: Style = "dim"): void {
    const lines = harmless(text)
      .split("\n")
      .map((line) => `${paint(style, `* ${line}`)}\n`);
    void this.#editor.write(wantsJson() ? jsonLine(data) : lines.join(""));
  }
}

async function chat(wanted: string, options: AgentCommandOptions & { save?: string }): Promise<void> {
  if (options.save !== undefined) prepareFolder(options.save);
  let connected = true;
  const home = new HomeClient(options).on("event", (event) => {
    if (event.event === "status") connected = event.status === "connected";
  });
  await new Chat(home, await home.channel(wanted), await home.open()).run(options.save, connected);
}

export function register(program: Command): void {
  homeCommand(program, "chat <channel>", "talk in a channel", "conclave chat general")
    .option("--save <folder>", "write received files here")
    .action(chat);
}
