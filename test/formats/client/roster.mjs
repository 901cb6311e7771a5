// "The roster" of docs/protocol.md. Where a real client would skip a record, this one throws.
import assert from "node:assert/strict";
import { decode, encode, H, hashOf, hex, opened, same, seatId, tokenId } from "./primitives.mjs";

const moderatorOf = ({ moderators }, key) => moderators.find((moderator) => same(moderator.key, key));

export class Roster {
  /** Checks a `SignedRoster`. */
  constructor({ charter, detail }) {
    this.detail = detail;
    this.charter = { ...charter, notices: [] };
    const links = charter.links.map((link) => opened(link, "link", "Link"));
    for (const [index, link] of links.entries()) {
      assert(moderatorOf(links[Math.max(index - 1, 0)], charter.links[index].signer));
      if (index > 0) assert(same(link.previous, hashOf(charter.links[index - 1])));
      if (index > 0) assert(link.height > links[index - 1].height);
    }
    this.link = links.at(-1);
    this.head = opened(charter.head, "head", "Head");
    assert(same(this.head.link, hashOf(charter.links.at(-1))) && this.head.height >= this.link.height);
    const steppedDown = same(charter.links.at(-1).signer, charter.head.signer) && this.link.height === this.head.height;
    assert(moderatorOf(this.link, charter.head.signer) || steppedDown);
    assert(same(H(detail), this.head.detail));

    this.channel = hex(hashOf(charter.links[0]).subarray(0, 16));
    this.moderators = [...this.link.moderators];
    Object.assign(this, decode("Detail", detail));
    assert.deepEqual(this.seats.map(seatId), this.head.seats);
    for (const notice of charter.notices) this.applyNotice(notice);
  }

  get digest() {
    return H(...[this.charter.head, ...this.charter.notices].map(hashOf));
  }

  seatOf(key) {
    return this.seats.find((seat) => same(seat.key, key));
  }

  isModerator(key) {
    return moderatorOf(this, key) !== undefined;
  }

  applyNotice(signed) {
    const notice = opened(signed, "notice", "Notice");
    const leaves = notice.seat === seatId({ key: signed.signer, since: notice.since });
    assert.equal(notice.channel, this.channel);
    assert(leaves || moderatorOf(this, signed.signer)?.term === notice.since);
    this.#endSeat(notice.seat, leaves);
    this.charter.notices.push(signed);
  }

  /** The roster after a moderator's commit. `signatureOn(label, body)` gives that moderator's signatures. */
  changed(changes, signer, signatureOn) {
    const height = this.head.height + 1;
    let { extension } = this.head;
    for (const change of changes) {
      assert(this.isModerator(signer));
      if (change.extend) extension = change.extend;
      else this.#apply(change, height);
    }
    const signed = (label, body) => ({ body, signer, signature: signatureOn(label, body) });
    const links = [...this.charter.links];
    const { moderators, name, seats, grants } = this;
    if (!same(encode("Link", { moderators }), encode("Link", { moderators: this.link.moderators }))) {
      links.push(signed("link", encode("Link", { previous: hashOf(links.at(-1)), height, moderators })));
    }
    const detail = encode("Detail", { name, seats, grants });
    const head = encode("Head", {
      height,
      link: hashOf(links.at(-1)),
      seats: seats.map(seatId),
      detail: H(detail),
      extension,
    });
    return new Roster({ charter: { links, head: signed("head", head), notices: [] }, detail });
  }

  #apply({ admit, promote, demote, grant, revoke, forget }, height) {
    if (admit) {
      const used = this.#grant(admit.token);
      assert(!used.revoked && used.spent.length < used.maxUses && !this.seatOf(admit.key));
      used.spent.push(admit.request);
      if (used.replace) this.#endSeat(used.replace, false);
      const seat = { key: admit.key, name: admit.name, since: height, token: admit.token };
      this.seats.push(seat);
      if (used.moderator) this.#promote(seatId(seat), height);
    } else if (promote) this.#promote(promote, height);
    else if (demote) this.#demote(demote);
    else if (grant) this.grants.push({ spent: [], ...grant });
    else if (revoke) this.#revoke(revoke);
    else if (forget) this.grants = this.grants.filter((each) => each !== this.#grant(forget));
    else assert.fail("The change is of an unknown kind.");
  }

  #seat(id) {
    return this.seats.find((seat) => seatId(seat) === id);
  }

  #grant(id) {
    return this.grants.find(({ key }) => tokenId(key) === id);
  }

  #revoke(id) {
    const grant = this.#grant(id);
    if (grant) grant.revoked = true;
  }

  #promote(seat, term) {
    const { key } = this.#seat(seat);
    if (!this.isModerator(key)) this.moderators.push({ key, seat, term });
  }

  #demote(id) {
    this.moderators = this.moderators.filter(({ seat }) => seat !== id);
    for (const grant of this.grants) if (grant.issuer === id) grant.revoked = true;
  }

  #endSeat(id, leaves) {
    const seat = this.#seat(id);
    if (!leaves) {
      this.#revoke(seat.token);
      for (const grant of this.grants) grant.revoked ||= grant.name === seat.name && grant.spent.length < grant.maxUses;
    }
    this.#demote(id);
    this.seats = this.seats.filter((each) => each !== seat);
  }
}
