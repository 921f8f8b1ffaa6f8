import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import {
  FEED_MAX_WAIT_MS,
  FEED_METADATA_NAME,
  FEED_VERSION,
  type FeedPage,
  type FeedRequest,
  toErrorDescription,
} from '@keyturn/shared';
import type { ApiCredentials, GuardSettings } from '../options/guard-options.js';
import { isNonEmptyString } from '../platform/type-checks.js';
import type { Discovery } from './discovery.js';
import { ConfigurationError, readFeedPage } from './feed-page.js';
import { basicAuthorization, FETCH_TIMEOUT_MS, FetchError, fetchJson, type JsonRequest } from './fetch-json.js';
import { afterRunningFor } from './waiting.js';

const WAIT_GRACE_MS = 2_000;
/** How long the result of a buffering check is kept. While it is negative, the guard long-polls and does not stream. */
const CHECK_HOLDS_MS = { passed: 60_000, failed: 600_000 };
/**
 * For the buffering check, the issuer begins with two empty lines, 100 ms apart. A proxy that buffers those would also
 * delay revocations.
 */
const CHECK_LINES = 2;
const CHECK_TIMEOUT_MS = 400;

/** After a long stream was cut, the guard asks for short ones for this long. */
const SHORT_STREAMS_MS = 600_000;

/** The issuer ends a stream together with its last page. */
const END_FOLLOWS_MS = 400;

type Json = Record<string, unknown>;

const MAX_PAGE_BYTES = 8 * 1024 * 1024;

type PollOptions = {
  cursor: string | undefined;
  kids: string | undefined;
  /** How long the issuer may hold the poll while it has no changes to send. */
  waitMs: number;
  newConnection: boolean;
  signal: AbortSignal;
};

/** Polls the revocation feed. It fails with a ConfigurationError where trying again will not help. */
export class FeedClient {
  readonly #discovery: Discovery;
  readonly #audience: string;
  readonly #authorization: string;
  #instance: string | undefined;
  /** The stream that the last page came from, which may deliver the next. */
  #stream: FeedStream | undefined;
  #canStream = false;
  /** The result of the latest check that no proxy buffers the stream. */
  #check: { passed: boolean; until: number } | undefined;
  #shortStreamsUntil = 0;

  constructor({ audience, instance }: GuardSettings, credentials: ApiCredentials, discovery: Discovery) {
    this.#discovery = discovery;
    this.#audience = audience;
    this.#authorization = basicAuthorization(credentials);
    this.#instance = instance;
  }

  /** Each call must pass the cursor of the page that the previous call returned. */
  async poll(options: PollOptions): Promise<FeedPage> {
    try {
      if (options.waitMs === 0 || options.newConnection) this.close();
      const json = await this.#nextPage(options);
      // A stream has already sent status 200, so it reports an error as a line.
      if (this.#stream && isNonEmptyString(json.error_description))
        throw new Error(toErrorDescription(json.error_description));
      const page = readFeedPage(json, this.#audience);
      this.#canStream = json.can_stream === true;
      return page;
    } catch (error) {
      this.close();
      // Check again, since the next poll may go through another proxy.
      if (this.#check?.passed) this.#check = undefined;
      throw explain(error);
    }
  }

  close(): void {
    this.#stream?.close();
    this.#stream = undefined;
  }

  /** Some proxies limit a whole reply, Envoy to 15 seconds. That is no failure, unless the next poll fails too. */
  async #nextPage(options: PollOptions): Promise<Json> {
    const { signal, waitMs } = options;
    const stream = this.#stream;
    try {
      const page = await stream?.next(signal);
      if (page) return page;
      if (!stream?.wasCut(waitMs)) return this.#ask(options);
    } catch (error) {
      if (!stream?.wasCut(waitMs)) throw error;
    }
    this.#shortStreamsUntil = performance.now() + SHORT_STREAMS_MS;
    this.#check = undefined;
    signal.throwIfAborted();
    return this.#ask({ ...options, waitMs: 0 });
  }

  async #ask({ cursor, kids, waitMs, newConnection, signal }: PollOptions): Promise<Record<string, unknown>> {
    this.close();
    const url = await this.#discovery.endpoint(FEED_METADATA_NAME);
    if (!url) {
      throw new ConfigurationError(
        'The issuer has no revocation feed. Point "issuer" at a Keyturn server, or remove "credentials".',
      );
    }
    // Made at first use, since workerd gives no random bytes while modules load.
    this.#instance ??= `${hostname().slice(0, 64)}-${process.pid}-${randomBytes(4).toString('hex')}`;
    const fields: FeedRequest = { version: `${FEED_VERSION}`, wait: `${waitMs}`, instance: this.#instance };
    if (cursor !== undefined) fields.cursor = cursor;
    if (kids !== undefined) fields.kids = kids;
    const posting = (form: FeedRequest): Omit<JsonRequest, 'signal'> => ({
      timeoutMs: Math.max(Number(form.duration ?? waitMs) + WAIT_GRACE_MS, FETCH_TIMEOUT_MS),
      maxBytes: MAX_PAGE_BYTES,
      keepAlive: true,
      newConnection,
      post: { authorization: this.#authorization, form: new URLSearchParams(form) },
    });

    const check = this.#check && performance.now() < this.#check.until ? this.#check : undefined;
    const onCheck = (passed: boolean): void => {
      this.#check = { passed, until: performance.now() + CHECK_HOLDS_MS[passed ? 'passed' : 'failed'] };
    };
    if (waitMs > 0 && this.#canStream && check?.passed !== false) {
      const lasting =
        performance.now() < this.#shortStreamsUntil ? fields : { ...fields, duration: `${FEED_MAX_WAIT_MS}` };
      this.#stream = check
        ? new FeedStream(url, posting({ ...lasting, stream: 'true' }))
        : new FeedStream(url, posting({ ...lasting, stream: 'check' }), onCheck);
      const first = await this.#stream.next(signal);
      if (first) return first;
      this.close();
      // The fallback poll asks for an immediate answer, since part of the wait is used up.
      fields.wait = '0';
    }
    return fetchJson(url, { ...posting(fields), signal });
  }
}

function explain(error: unknown): unknown {
  if (!(error instanceof FetchError)) return error;
  if (error.status === 401) {
    return new ConfigurationError(
      'The issuer refused the guard\'s "credentials". They must be the name and secret of an enabled API.',
    );
  }
  if (error.status === 400) {
    return new Error(`${error.message}. If the issuer no longer serves version ${FEED_VERSION}, upgrade this library.`);
  }
  return error;
}

/** One poll whose reply may hold several pages. */
class FeedStream {
  readonly #aborter = new AbortController();
  readonly #pages: Json[] = [];
  readonly #openedAt = performance.now();
  #heardAt = this.#openedAt;
  #end: { error?: unknown } | undefined;
  #wake = (): void => {};

  /**
   * `onCheck` gets the result of the buffering check. It is not called if the reply ends before the check's deadline.
   */
  constructor(url: URL, options: Omit<JsonRequest, 'signal' | 'onLine'>, onCheck?: (passed: boolean) => void) {
    let [lines, emptyLines] = [0, 0];
    // Judged only at the deadline, since a buffered reply also delivers both lines when it ends.
    const judge = (): void => {
      onCheck?.(emptyLines >= CHECK_LINES);
      if (emptyLines < CHECK_LINES) this.close();
    };
    const cancelCheck = onCheck && afterRunningFor(CHECK_TIMEOUT_MS, judge);
    const onLine = (json: Json | undefined): void => {
      lines++;
      this.#heardAt = performance.now();
      if (json) this.#pages.push(json);
      else emptyLines++;
      this.#wake();
    };
    const finish = (end: { error?: unknown }): void => {
      cancelCheck?.();
      this.#end ??= end;
      this.#wake();
    };
    fetchJson(url, { ...options, signal: this.#aborter.signal, onLine }).then(
      (whole) => {
        if (lines === 0) this.#pages.push(whole);
        finish({});
      },
      (error: unknown) => finish({ error }),
    );
  }

  /** Whether it lasted longer than a short stream would have, and then broke off, ended between pages or fell silent. */
  wasCut(waitMs: number): boolean {
    const now = performance.now();
    if (now - this.#openedAt <= waitMs) return false;
    if (this.#end?.error !== undefined) return true;
    return now - this.#heardAt > (this.#aborter.signal.aborted ? waitMs : END_FOLLOWS_MS);
  }

  /** The next page, or `undefined` once the stream has ended or was closed. `signal` closes the stream. */
  async next(signal: AbortSignal): Promise<Json | undefined> {
    const close = (): void => this.close();
    signal.addEventListener('abort', close);
    while (!signal.aborted && this.#pages.length === 0 && this.#end === undefined) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    signal.removeEventListener('abort', close);
    signal.throwIfAborted();
    if (this.#pages.length === 0 && this.#end?.error !== undefined) throw this.#end.error;
    return this.#pages.shift();
  }

  close(): void {
    if (this.#end === undefined) this.#aborter.abort();
    this.#end ??= {};
    this.#wake();
  }
}
