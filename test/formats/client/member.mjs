// A member that folds a channel's log. It does not heal, and throws at a record that breaks a rule.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import * as mls from "ts-mls";
import { unprotectPrivateMessage } from "ts-mls/messageProtection.js";
import {
  address,
  box,
  decode,
  derive,
  encode,
  H16,
  hashOf,
  hex,
  join,
  same,
  seatId,
  signed,
  uint32,
  unbox,
} from "./primitives.mjs";

export const SUITE = "MLS_128_DHKEMP256_AES128GCM_SHA256_P256";
export const NOTE = 0xf0c1;
export const WELCOME_CONTEXT = 0xf0c2;
export const KIND = { batch: 1, commit: 2, control: 3, welcome: 4, request: 5, settled: 6 };

export const suite = await mls.getCiphersuiteImpl(mls.getCiphersuiteFromName(SUITE));
export const toWire = (wireformat, content) => mls.encodeMlsMessage({ version: "mls10", wireformat, ...content });
export const fromWire = (bytes) => mls.decodeMlsMessage(Uint8Array.from(bytes), 0)[0];
export const epochTag = (authenticator) => derive(authenticator, "epoch tag").subarray(0, 12);

export function stampOf(secret, epoch, authenticator) {
  const named = join(uint32(epoch), epochTag(authenticator));
  return join(named, derive(secret, "stamp", named).subarray(0, 12));
}

export class Member {
  /** What others sent, and the kinds of the records that counted. */
  messages = [];
  counted = [];
  /** Its own batches that counted in this epoch. */
  confirmed = 0;
  #stream = randomBytes(12);
  #numbered = 0;
  #slices = new Map();
  #pending;

  /** `group` is a state of ts-mls, and `position` that of the record which `claim` ends with. */
  constructor({ relay, keys, group, secret, roster, claim, position }) {
    Object.assign(this, { relay, keys, group, secret, roster, claim, position, log: address(secret, "log") });
    this.records = relay.read(this.log.topic, position ? { position, hash: claim.last } : {});
    this.claims = [claim];
  }

  get epoch() {
    return Number(this.group.groupContext.epoch);
  }

  get stamp() {
    return stampOf(this.secret, this.epoch, this.group.keySchedule.epochAuthenticator);
  }

  async sync() {
    const head = await this.relay.head(this.log.topic);
    while (this.position < head) await this.step();
  }

  async step() {
    const { position, data, hash } = (await this.records.next()).value;
    this.position = position;
    if (data[0] !== 1) return;
    if (data[1] === KIND.control) {
      const { notice } = decode("Control", unbox(this.log.key, data.subarray(2)));
      if (!notice) return;
      this.roster.applyNotice(notice);
      return this.#count("notice", hash);
    }
    if (!same(data.subarray(2, 30), this.stamp)) return;
    if (this.#pending && same(data, this.#pending.record)) return this.#pending.adopt(hash);
    await (data[1] === KIND.batch ? this.#batch(data.subarray(30), hash) : this.#commit(data.subarray(30), hash));
  }

  /** Sends a batch of `Item`s, and says whether it counted. */
  async send(...items) {
    const batch = {
      claim: this.claim,
      confirmed: this.confirmed,
      stream: this.#stream,
      first: this.#numbered,
      items: items.map((item) => ({ sentAtMs: Date.now(), ...item, payload: join(item.payload) })),
    };
    this.#numbered += items.length;
    const { newState, privateMessage } = await mls.createApplicationMessage(this.group, encode("Batch", batch), suite);
    this.group = newState;
    return this.#append(KIND.batch, toWire("mls_private_message", { privateMessage }), (hash) => {
      this.confirmed++;
      this.#count("batch", hash);
    });
  }

  /** Commits `proposals` with a note, and says whether it won. `before` is given the result ahead of the append. */
  async commit({ note = {}, proposals = [], groupInfoExtensions, roster = this.roster, before } = {}) {
    const proposalData = encode("CommitNote", { base: this.roster.digest, claim: this.claim, ...note });
    const made = await mls.createCommit(
      { state: this.group, cipherSuite: suite },
      {
        wireAsPublicMessage: true,
        ratchetTreeExtension: true,
        groupInfoExtensions,
        extraProposals: [...proposals, { proposalType: NOTE, proposalData }],
      },
    );
    await before?.(made);
    return this.#append(KIND.commit, box(await this.#commitKey(), mls.encodeMlsMessage(made.commit)), (hash) =>
      this.#advance(made.newState, roster, hash),
    );
  }

  async leave() {
    const seat = this.roster.seatOf(this.keys.publicKey);
    const { channel, charter } = this.roster;
    const [link, head] = [charter.links.at(-1), charter.head].map(hashOf);
    const notice = signed(this.keys, "notice", "Notice", {
      channel,
      seat: seatId(seat),
      since: seat.since,
      link,
      head,
    });
    await this.relay.append(this.log.topic, join([1, KIND.control], box(this.log.key, encode("Control", { notice }))));
  }

  async #append(kind, body, adopt) {
    let adopted = false;
    const record = join([1, kind], this.stamp, body);
    this.#pending = {
      record,
      adopt(hash) {
        adopted = true;
        adopt(hash);
      },
    };
    await this.relay.append(this.log.topic, record);
    await this.sync();
    return adopted;
  }

  #commitKey() {
    return mls.mlsExporter(this.group.keySchedule.exporterSecret, "conclave commit", new Uint8Array(), 32, suite);
  }

  #keyOf(leaf) {
    return join(this.group.ratchetTree[2 * leaf].leaf.signaturePublicKey);
  }

  async #batch(bytes, hash) {
    const { keySchedule, secretTree, ratchetTree, groupContext, clientConfig } = this.group;
    const { content, tree } = await unprotectPrivateMessage(
      keySchedule.senderDataSecret,
      fromWire(bytes).privateMessage,
      secretTree,
      ratchetTree,
      groupContext,
      clientConfig.keyRetentionConfig,
      suite,
    );
    this.group = { ...this.group, secretTree: tree };
    const from = this.roster.seatOf(this.#keyOf(content.content.sender.leafIndex))?.name;
    if (!from) return;
    const { claim, stream, first, items, part } = decode("Batch", content.content.applicationData);
    this.#compare(claim);
    this.#count("batch", hash);
    for (const [index, item] of items.entries()) {
      const payload = join(part?.offset ? this.#slices.get(from) : [], item.payload);
      assert(!part || payload.length === part.offset + item.payload.length);
      if (part && payload.length < part.total) this.#slices.set(from, payload);
      else this.messages.push({ ...item, from, payload, id: item.id || `${hex(stream)}-${first + index}` });
    }
  }

  async #commit(bytes, hash) {
    const { publicMessage } = fromWire(unbox(await this.#commitKey(), bytes));
    const { sender, commit } = publicMessage.content;
    const { proposalData } = commit.proposals.find(({ proposal }) => proposal.proposalType === NOTE).proposal;
    const note = decode("CommitNote", proposalData);
    const signer = this.#keyOf(sender.leafIndex);
    if (!this.roster.seatOf(signer) || !same(note.base, this.roster.digest)) return;
    this.#compare(note.claim);
    assert(!note.recount, "Members disagree on what they have accepted.");
    const { newState } = await mls.processPublicMessage(this.group, publicMessage, mls.emptyPskIndex, suite);
    const signatureOn = (label) => (label === "link" ? note.linkSignature : note.headSignature);
    const roster = note.headSignature.length > 0 ? this.roster.changed(note.changes, signer, signatureOn) : this.roster;
    this.#advance(newState, roster, hash);
  }

  #advance(group, roster, hash) {
    Object.assign(this, { group, roster });
    this.confirmed = 0;
    this.#count("commit", hash);
    for (const { leaf } of group.ratchetTree.filter((node) => node?.nodeType === "leaf")) {
      const { channel, name } = decode("Credential", leaf.credential.identity);
      assert.deepEqual([channel, name], [roster.channel, roster.seatOf(leaf.signaturePublicKey).name]);
    }
  }

  #count(kind, last) {
    this.claim = { ...this.claim, count: this.claim.count + 1, hash: H16(this.claim.hash, last), last };
    this.claims.push(this.claim);
    this.counted.push(kind);
  }

  #compare(claim) {
    if (claim.count < this.claims[0].count) return;
    assert.equal(hex(claim.hash), hex(this.claims.find(({ count }) => count === claim.count).hash));
  }
}
