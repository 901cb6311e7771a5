// Fetches and caches what verifiers read from the web: key sets and DID documents.
import { Agent as HttpAgent, get as httpGet, type IncomingMessage } from "node:http";
import { Agent as HttpsAgent, get as httpsGet } from "node:https";
import { abortable, scoped } from "../core/async.js";
import { ConclaveError, hasCode } from "../core/errors.js";
import { decodeText, printable, quoted } from "../core/text.js";
import type { FetchOptions } from "./options.js";
import { checkSeconds, invalid } from "./proof.js";
import { follow, parseCertificates } from "./source.js";

const MAX_DOCUMENT_BYTES = 128 * 1024;
const MAX_REDIRECTS = 3;
const MAX_DOCUMENTS = 1024;
const MAX_SOCKETS = 16;
/** Bad proofs and failing servers cause at most one request for a document in this time. */
const COOLDOWN_MS = 5000;

interface Entry<T> {
  /** The last document that was fetched, until it is too old. */
  kept?: { document: T; until: number };
  /** The running or last request, which callers share until `retryAt`. */
  request?: Promise<T>;
  retryAt: number;
}

async function readBody(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response) {
    size += chunk.length;
    if (size > MAX_DOCUMENT_BYTES) throw new Error("it exceeds 128 KiB");
    chunks.push(chunk);
  }
  return decodeText(Buffer.concat(chunks), "The document");
}

export class Documents<T> {
  readonly #entries = new Map<string, Entry<T>>();
  readonly #http = new HttpAgent({ maxSockets: MAX_SOCKETS });
  readonly #https = new HttpsAgent({ maxSockets: MAX_SOCKETS });
  readonly #ca: (() => object[]) | undefined;
  readonly #timeoutMs: number;
  readonly #cacheMs: number;
  readonly #parse: (text: string) => T;
  readonly #gone: ((where: string) => ConclaveError) | undefined;
  #running = 0;

  /** `gone` gives the refusal for a document that its server says does not exist. Without it, that is an outage. */
  constructor(
    { tlsCa, timeoutMs = 5000, cacheSeconds = 300 }: FetchOptions,
    parse: (text: string) => T,
    gone?: (where: string) => ConclaveError,
  ) {
    if (!(Number.isFinite(timeoutMs) && timeoutMs > 0)) throw invalid("timeoutMs must be a positive number.");
    this.#ca = tlsCa === undefined ? undefined : follow(tlsCa, "TLS authority", parseCertificates);
    this.#timeoutMs = timeoutMs;
    this.#cacheMs = checkSeconds(cacheSeconds, "cacheSeconds") * 1000;
    this.#parse = parse;
    this.#gone = gone;
  }

  /** The document at `url`. If the kept one does not `suffice`, its keys may have rotated, so it is fetched anew. */
  async get(url: URL, suffices: (document: T) => boolean, signal: AbortSignal | undefined): Promise<T> {
    const entry = this.#entries.get(url.href) ?? { retryAt: 0 };
    this.#entries.delete(url.href);
    this.#entries.set(url.href, entry);
    if (this.#entries.size > MAX_DOCUMENTS) this.#entries.delete(this.#entries.keys().next().value as string);
    const { kept } = entry;
    if (kept && Date.now() < kept.until && suffices(kept.document)) return kept.document;
    if (!entry.request || Date.now() >= entry.retryAt) entry.request = this.#refresh(entry, url);
    return abortable(entry.request, signal);
  }

  /** An outage leaves the kept document in use, so that a bad proof cannot cause good ones to be refused. */
  async #refresh(entry: Entry<T>, url: URL): Promise<T> {
    entry.retryAt = Number.POSITIVE_INFINITY;
    try {
      const document = await this.#fetch(url);
      entry.kept = { document, until: Date.now() + this.#cacheMs };
      return document;
    } finally {
      entry.retryAt = Date.now() + Math.min(COOLDOWN_MS, this.#cacheMs);
    }
  }

  async #fetch(url: URL): Promise<T> {
    // The query may hold a credential.
    const where = quoted(url.origin + url.pathname, 300);
    try {
      if (++this.#running > MAX_DOCUMENTS) throw new Error("too many documents are being fetched");
      const limits = { signals: [], timeoutMs: this.#timeoutMs };
      return this.#parse(await scoped(limits, (signal) => this.#download(url, where, signal)));
    } catch (cause) {
      if (hasCode(cause, "untrusted")) throw cause;
      const reason = printable((cause as Error).message || String((cause as NodeJS.ErrnoException).code));
      throw new ConclaveError("unavailable", `The proof cannot be checked, as ${where} gave no keys: ${reason}`, {
        cause,
      });
    } finally {
      this.#running--;
    }
  }

  async #download(start: URL, where: string, signal: AbortSignal): Promise<string> {
    const [get, agent] = start.protocol === "https:" ? [httpsGet, this.#https] : [httpGet, this.#http];
    const options = { agent, signal, ca: this.#ca?.().map(String), headers: { accept: "application/json, */*;q=0.5" } };
    let url = start;
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const response = await new Promise<IncomingMessage>((resolve, reject) =>
        get(url, options, resolve).on("error", reject),
      );
      const { statusCode = 0, headers } = response;
      if (statusCode === 200) return readBody(response);
      response.destroy();
      if (this.#gone && (statusCode === 404 || statusCode === 410)) throw this.#gone(where);
      if (statusCode < 300 || statusCode > 399 || !headers.location) throw new Error(`the status was ${statusCode}`);
      url = new URL(headers.location, url);
      if (url.origin !== start.origin) throw new Error("it redirects to another origin");
    }
    throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
  }
}
