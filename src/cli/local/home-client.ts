// How a command uses its home: through the process that holds it, or by becoming that process.
import { abortable, backoffMs, ignore, scoped, sleep, throwIfAborted } from "../../core/async.js";
import { ConclaveError, hasCode } from "../../core/errors.js";
import { Emitter } from "../../core/events.js";
import { quoted } from "../../core/text.js";
import type { Agent } from "../../index.js";
import { type AgentCommandOptions, givenName, otherName } from "../agent-options.js";
import { withCure } from "../failure.js";
import { homeOf, readSettings } from "../home.js";
import { givenIdentityOptions } from "../identity-options.js";
import { atExit, stopSignal } from "../lifetime.js";
import { noteIfSlow } from "../output.js";
import { otherRelay, sameRelay, withoutCredentials } from "../relay-choice.js";
import { connectToHolder, HolderGone, type Link } from "./link.js";
import { type ChannelInfo, type Hello, type HomeEvent, socketPath } from "./protocol.js";
import type { Method, Params } from "./requests.js";
import type { Results } from "./service.js";

/** Longer than a holder takes to connect to its relay or to wind down. */
const LOCK_WAIT_MS = 45_000;

export class HomeClient extends Emitter<{ event: [event: HomeEvent] }> {
  readonly #options: AgentCommandOptions;
  readonly #ended = new AbortController();
  #link: Promise<Link> | undefined;
  #wasLinked = false;
  #status: "connected" | "reconnecting" = "connected";

  /** Nothing is opened before the first call. The client is closed when the command ends. */
  constructor(options: AgentCommandOptions) {
    super();
    this.#options = options;
    atExit(async () => {
      this.#ended.abort();
      await (await this.#link?.catch(ignore))?.close();
    });
  }

  /** Who the agent is. `tokenRelay` is the address in a token that is about to be used. */
  async open(tokenRelay?: string): Promise<Hello> {
    const { hello } = await this.#linked(tokenRelay);
    if (tokenRelay && !this.#options.relay && !sameRelay(hello.relay, tokenRelay))
      throw otherRelay(hello.relay, tokenRelay);
    return hello;
  }

  /** Waits until this process is the holder, and gives its agent. `onWait` is told who holds the home meanwhile. */
  async hold(onWait: (holder: Hello) => void): Promise<Agent> {
    for (;;) {
      const link = await this.#linked();
      if (link.agent) return link.agent;
      onWait(link.hello);
      await abortable(link.lost, stopSignal());
    }
  }

  /** Makes a request, again if the holder goes away meanwhile. Sends carry ids, so they are not doubled. */
  async call<Name extends Method>(method: Name, params: Params<Name>, signal = stopSignal()): Promise<Results[Name]> {
    for (let repeated = false; ; repeated = true) {
      const link = await abortable(this.#linked(), signal);
      try {
        return await link.call(method, params, signal);
      } catch (error) {
        if (repeated && hasCode(error, "name_taken", "not_found")) {
          throw withCure(
            error,
            "The process that held the home ended during this request, and may have carried it out.",
          );
        }
        if (!(error instanceof HolderGone)) throw error;
        await link.lost;
      }
    }
  }

  /** The channel that a user means, once it has caught up. */
  async channel(wanted: string, signal?: AbortSignal): Promise<ChannelInfo> {
    return (await this.call("channels", { channel: wanted }, signal)).channels[0] as ChannelInfo;
  }

  /** Each new holder tells the connection's state. Only a change is passed on. */
  #tell(event: HomeEvent): void {
    if (event.event === "status") {
      if (event.status === this.#status) return;
      this.#status = event.status;
    }
    this.emit("event", event);
  }

  #linked(tokenRelay?: string): Promise<Link> {
    this.#link ??= this.#acquire(tokenRelay).then(
      (link) => {
        this.#wasLinked = true;
        void link.lost.then(() => {
          this.#link = undefined;
        });
        return link;
      },
      (error: unknown) => {
        this.#link = undefined;
        throw error;
      },
    );
    return this.#link;
  }

  async #acquire(tokenRelay: string | undefined): Promise<Link> {
    const home = homeOf(this.#options);
    // Windows has no socket files, and any local user could take the name of a pipe.
    const socket = process.platform === "win32" ? undefined : socketPath(home);
    const onEvent = (event: HomeEvent): void => this.#tell(event);
    const onSlow = this.#wasLinked ? (): void => onEvent({ event: "status", status: "reconnecting" }) : undefined;
    const signals = [stopSignal(), this.#ended.signal];
    const stuck = (): ConclaveError =>
      new ConclaveError("locked", `Another process holds ${quoted(home, 300)} and does not answer. Resume or end it.`);
    let deadline = performance.now() + LOCK_WAIT_MS;

    for (let attempt = 0; ; attempt++) {
      for (const signal of signals) throwIfAborted(signal);
      const link =
        socket &&
        (await scoped({ signals, timeoutMs: LOCK_WAIT_MS, onTimeout: stuck }, (signal) =>
          noteIfSlow("Waiting for the process that holds this home…", connectToHolder(socket, onEvent, signal)),
        ));
      if (link) return this.#checked(link);
      try {
        const { becomeHolder } = await import("./holder.js");
        const held = await becomeHolder(this.#options, { socket, tokenRelay, onSlow }, onEvent);
        onEvent({ event: "status", status: "connected" });
        return held;
      } catch (error) {
        // A command that was running must outlast the relay's absence, as it would have under the old holder.
        if (this.#wasLinked && hasCode(error, "unavailable")) deadline = performance.now() + LOCK_WAIT_MS;
        else if (!hasCode(error, "locked")) throw error;
        else if (performance.now() > deadline) throw stuck();
      }
      await sleep(backoffMs(attempt, 20, 500), stopSignal());
    }
  }

  /** Refuses to act as another agent, with other trust or on another relay than the options ask for. */
  async #checked(link: Link): Promise<Link> {
    const { hello } = link;
    const { relay } = this.#options;
    try {
      const name = givenName(this.#options);
      if (name && name !== hello.name) throw otherName(hello.name, name);
      const { identity = {}, needsSecret } = readSettings(homeOf(this.#options));
      const given = Object.entries(givenIdentityOptions(this.#options));
      const addsSecret = process.env.CONCLAVE_SECRET?.trim() && !needsSecret && !identity.secretFile;
      if (this.#options.forgetIdentity || addsSecret || given.some(([key, value]) => identity[key] !== value)) {
        const message = `Process ${hello.pid} holds this home with other identity options. End it, so that these can apply.`;
        throw new ConclaveError("invalid_argument", message);
      }
      if (!relay || sameRelay(relay, hello.relay)) return link;
      const message = `Process ${hello.pid} holds this home on ${hello.relay}. End it before moving to ${withoutCredentials(relay)}.`;
      throw new ConclaveError("invalid_argument", message);
    } catch (error) {
      await link.close();
      throw error;
    }
  }
}
