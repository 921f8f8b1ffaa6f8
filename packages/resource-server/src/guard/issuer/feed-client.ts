import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { FEED_METADATA_NAME, FEED_VERSION, type FeedPage, type FeedRequest, toErrorDescription } from '@keyturn/shared';
import type { ApiCredentials, GuardSettings } from '../options/guard-options.js';
import { isNonEmptyString } from '../platform/type-checks.js';
import type { Discovery } from './discovery.js';
import { ConfigurationError, readFeedPage } from './feed-page.js';
import { FeedStream } from './feed-stream.js';
import { basicAuthorization, FETCH_TIMEOUT_MS, FetchError, fetchJson, type JsonRequest } from './fetch-json.js';

const WAIT_GRACE_MS = 2_000;
/** How long a check counts. After one that failed, plain polls are used. */
const CHECK_HOLDS_MS = { passed: 60_000, failed: 600_000 };
const MAX_PAGE_BYTES = 8 * 1024 * 1024;

type PollOptions = {
  cursor: string | undefined;
  kids: string | undefined;
  /** How long the issuer may hold the poll while it has no news. */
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
  /** The reply that the last page came from, which may hold the next. */
  #stream: FeedStream | undefined;
  #canStream = false;
  /** The latest check that a stream's lines get through when they are sent. */
  #check: { passed: boolean; until: number } | undefined;

  constructor({ audience, instance }: GuardSettings, credentials: ApiCredentials, discovery: Discovery) {
    this.#discovery = discovery;
    this.#audience = audience;
    this.#authorization = basicAuthorization(credentials);
    this.#instance = instance;
  }

  /** Each call must go on from the page that the last one returned. */
  async poll(options: PollOptions): Promise<FeedPage> {
    try {
      if (options.waitMs === 0 || options.newConnection) this.close();
      const json = (await this.#stream?.next(options.signal)) ?? (await this.#ask(options));
      // A stream's status is sent before its failure is known.
      if (this.#stream && isNonEmptyString(json.error_description))
        throw new Error(toErrorDescription(json.error_description));
      const page = readFeedPage(json, this.#audience);
      this.#canStream = json.can_stream === true;
      return page;
    } catch (error) {
      this.close();
      // The next poll may take another way.
      if (this.#check?.passed) this.#check = undefined;
      throw explain(error);
    }
  }

  close(): void {
    this.#stream?.close();
    this.#stream = undefined;
  }

  async #ask({ cursor, kids, waitMs, newConnection, signal }: PollOptions): Promise<Record<string, unknown>> {
    this.close();
    const url = await this.#discovery.endpoint(FEED_METADATA_NAME);
    if (!url) {
      throw new ConfigurationError(
        'The issuer has no revocation feed. Point "issuer" at a Keyturn server, or remove "credentials".',
      );
    }
    // Not at creation, when workerd has no random bytes to give.
    this.#instance ??= `${hostname().slice(0, 64)}-${process.pid}-${randomBytes(4).toString('hex')}`;
    const fields: FeedRequest = { version: `${FEED_VERSION}`, wait: `${waitMs}`, instance: this.#instance };
    if (cursor !== undefined) fields.cursor = cursor;
    if (kids !== undefined) fields.kids = kids;
    const posting = (form: FeedRequest): Omit<JsonRequest, 'signal'> => ({
      timeoutMs: Math.max(waitMs + WAIT_GRACE_MS, FETCH_TIMEOUT_MS),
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
      this.#stream = check
        ? new FeedStream(url, posting({ ...fields, stream: 'true' }))
        : new FeedStream(url, posting({ ...fields, stream: 'check' }), onCheck);
      const first = await this.#stream.next(signal);
      if (first) return first;
      this.close();
      // Not held, since part of the wait is used up.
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
