import type { Gap } from "../core/conversation.js";
import { ConclaveError } from "../core/errors.js";
import { Emitter } from "../core/events.js";
import type { Host } from "./host.js";
import type { ChannelEvents } from "./types.js";

const EXPLANATIONS: Record<Gap["reason"], string> = {
  expired: "Records left the relay before this agent had read them.",
  rewound: "The relay has lost records: its data was wiped or put back.",
  restored: "This agent's store is older than its own records in the log, as after a restored backup.",
  diverged: "Members did not all read the same records.",
  partial: "Only the end of a large message could be read.",
};

export function warnOfListener(host: Pick<Host, "warn">): (cause: unknown) => void {
  return (cause) => host.warn(new ConclaveError("invalid_argument", "An event listener threw.", { cause }));
}

/** A channel's events. A listener that throws is reported, and cannot end the process. */
export class ChannelEmitter extends Emitter<ChannelEvents> {
  constructor(
    private readonly onFailure: (error: unknown) => void,
    private readonly onGapListener: () => void,
  ) {
    super();
  }

  static explain(reason: Gap["reason"]): string {
    return EXPLANATIONS[reason];
  }

  override on<Name extends keyof ChannelEvents>(event: Name, listener: (...args: ChannelEvents[Name]) => void): this {
    if (event === "gap") this.onGapListener();
    return super.on(event, listener);
  }

  /** Says whether anyone listened. */
  announceGap(reason: Gap["reason"]): boolean {
    return this.emit("gap", { reason, message: EXPLANATIONS[reason] });
  }

  protected override listenerFailed(error: unknown): void {
    this.onFailure(error);
  }
}
