// A moderator's decision on one join request.
import { encode } from "../core/codec.js";
import { box } from "../core/crypto.js";
import { ConclaveError, type ErrorCode } from "../core/errors.js";
import { Refusal, Settled } from "../core/generated/channel.js";
import { type Grant, Signed } from "../core/generated/roster.js";
import { isName } from "../core/names.js";
import type { CommitDraft } from "./commit-draft.js";
import type { Committer } from "./committer.js";
import type { Context } from "./context.js";
import { provenGroups } from "./directory.js";
import { addressOf, frame, Kind, sealControl } from "./records.js";
import type { Request } from "./requests.js";
import { grantState } from "./roster.js";
import { signAs } from "./signed.js";

/** The joiner is to be told so. Any other error is this moderator's own trouble, and worth another try. */
class Refused extends ConclaveError {
  constructor(code: ErrorCode) {
    super(code, "The join request is refused.");
  }
}

/** `trouble`: whether the joiner's proof holds cannot be told now. */
type Vetting = { verified: boolean; allowed: boolean } | { trouble: unknown };

async function vet({ host, state }: Context, request: Request, signal: AbortSignal): Promise<Vetting> {
  const { holder } = request.offer;
  try {
    const groups = await provenGroups(host, holder, signal);
    const role = state.roster.grants.get(request.token)?.moderator ? "moderator" : "member";
    const verified = groups !== undefined;
    const allowed = await host.admits({ name: holder.name, id: holder.id, role, verified, groups: groups ?? [] });
    return { verified, allowed };
  } catch (trouble) {
    return { trouble };
  }
}

function checkGrant(grant: Grant | undefined, { id, offer }: Request): asserts grant is Grant {
  const state = grantState(grant, Date.now());
  if (!grant || state !== "open") throw new Refused(`token_${state === "open" ? "expired" : state}`);
  // The request was granted once, and its agent has left since.
  if (grant.spent.includes(id)) throw new Refused("token_used");
  if (grant.name !== "" && grant.name !== offer.holder.name) throw new Refused("not_permitted");
}

function plan({ host, state }: Context, request: Request, vetting: Vetting, draft: CommitDraft): void {
  const { offer, reply, token } = request;
  const { id, name, key, serial } = offer.holder;
  const { seats, grants } = draft.roster;
  const refusing = (change: () => void): void => {
    try {
      change();
    } catch (error) {
      throw new Refused(error instanceof ConclaveError ? error.code : "invalid_argument");
    }
  };

  const seat = seats.get(id);
  if (seat) {
    // It has a seat but not its Welcome. That is a healing, and costs no use of the token.
    if (seat.name !== name) throw new Refused("name_taken");
    if (id !== host.id && serial > state.epoch.serialOf(id)) refusing(() => draft.place(offer, reply));
    return;
  }
  const grant = grants.get(token);
  checkGrant(grant, request);
  if (!isName(name)) throw new Refused("invalid_argument");
  if (grant.replace === seats.get(host.id)?.seat || !draft.editor.isModerator(seats.get(host.id)?.seat ?? "")) {
    throw new ConclaveError("not_permitted", "another moderator has to admit it");
  }
  if ("trouble" in vetting) throw vetting.trouble;
  if (!vetting.allowed) throw new Refused("untrusted");
  for (const other of vetting.verified ? [] : seats.values()) {
    if (other.name === name && other.seat !== grant.replace) throw new Refused("name_taken");
  }
  const admit = (): void => draft.change({ $case: "admit", value: { key, name, token, request: request.id } });
  refusing(() => draft.place(offer, reply, admit));
}

/** Admits the joiner or tells it why not. Throws if neither could be done. */
export async function decide(
  context: Context,
  committer: Committer,
  request: Request,
  signal: AbortSignal,
): Promise<void> {
  const { host, state } = context;
  const vetting = await vet(context, request, signal);
  const attempt = (): Promise<Refused | undefined> =>
    committer
      .submit((draft) => plan(context, request, vetting, draft), signal)
      .then(
        () => undefined,
        (error) => (error instanceof Refused ? error : Promise.reject(error)),
      );
  // A refusal is final, so it rests on the whole log.
  const refused = (await attempt()) && (await context.reachHead(signal).then(attempt));

  if (refused) {
    const to = addressOf(request.reply, "reply");
    const refusal = { package: request.offer.id, code: refused.code, charter: state.roster.charter.signed };
    const record = sealControl(to, { $case: "refusal", value: signAs(host.keys, "refusal", Refusal, refusal) });
    await host.log.append(to.topic, [record], signal);
  }
  if (state.roster.grants.get(request.token)?.spent.includes(request.id)) return;
  // The roster has no trace of this request, so a moderator who comes later must be kept from deciding it again.
  const settled = signAs(host.keys, "settled", Settled, { request: request.id, serial: request.offer.holder.serial });
  await host.log.append(state.door.topic, [frame(Kind.settled, box(state.door.key, encode(Signed, settled)))], signal);
}
