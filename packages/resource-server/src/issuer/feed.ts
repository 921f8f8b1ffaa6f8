import { errorMessage, FEED_METADATA_NAME, FEED_VERSION, type FeedPage, type FeedRequest } from '@keyturn/shared';
import { unavailable } from '../errors.js';
import type { Credentials, Settings } from '../options.js';
import { isRecord, textsOf } from '../shapes.js';
import type { GuardStatus } from '../status.js';
import type { Discovery } from './discovery.js';
import { readFeedPage, SetupError } from './feed-page.js';
import { basicAuthorization, FETCH_TIMEOUT_MS, FetchError, fetchJson } from './http.js';
import type { KeySet } from './key-set.js';
import { type PublicKey, readKeys } from './public-key.js';
import { Revocations } from './revocations.js';
import { backoff, pause, WaitingRoom } from './waiting.js';

const MAX_WAIT_MS = 10_000;
const WAIT_GRACE_MS = 2_000;
const MAX_PAGE_BYTES = 8 * 1024 * 1024;
const MAX_RETRY_MS = 500;
const MAX_SETUP_RETRY_MS = 5_000;
const IDLE_SPACING_MS = 50;

type Parts = { discovery: Discovery; keys: KeySet; signal: AbortSignal; onChange: () => void };

/** Follows the issuer's revocation feed, and knows how far what it has heard can be trusted. */
export class Feed {
  readonly revocations = new Revocations();
  apiKeyCheck: string | undefined;

  readonly #settings: Settings;
  readonly #authorization: string;
  readonly #parts: Parts;
  readonly #room = new WaitingRoom();
  #cursor: string | undefined;
  #kids: string | undefined;
  #published: PublicKey[] | undefined;
  #caughtUpAt: number | undefined;
  /** Why the guard has not caught up since `#caughtUpAt`. */
  #problem: string | undefined;
  #setupProblem: string | undefined;

  constructor(settings: Settings, credentials: Credentials, parts: Parts) {
    this.#settings = settings;
    this.#authorization = basicAuthorization(credentials);
    this.#parts = parts;
    parts.signal.addEventListener('abort', () => this.#room.notify());
  }

  get caughtUpAt(): number | undefined {
    return this.#caughtUpAt;
  }

  isCurrent(now: number): boolean {
    if (this.#caughtUpAt === undefined || this.#setupProblem !== undefined) return false;
    return now - this.#caughtUpAt <= this.#settings.maxStaleness * 1000;
  }

  /** Waits only for the first catching up. A guard that has been cut off for too long refuses at once. */
  async untilCurrent(): Promise<void> {
    await this.#room.until(
      () => this.#caughtUpAt !== undefined || this.#setupProblem !== undefined || this.#parts.signal.aborted,
    );
    const now = Date.now();
    if (this.isCurrent(now)) return;
    throw unavailable(this.status(now).reason ?? 'The guard has not caught up with the revocation feed yet.');
  }

  status(now: number): GuardStatus {
    const reason = this.#setupProblem ?? this.#problem;
    if (this.isCurrent(now)) return reason ? { state: 'stale', reason } : { state: 'ready' };
    if (reason) return { state: 'unavailable', reason };
    if (this.#caughtUpAt === undefined) return { state: 'starting' };
    return { state: 'unavailable', reason: 'The guard has not caught up with the feed within "maxStaleness".' };
  }

  /** Polls until the signal aborts. */
  async follow(): Promise<void> {
    const { signal, discovery, onChange } = this.#parts;
    const longWait = Math.floor(Math.min(MAX_WAIT_MS, (this.#settings.maxStaleness * 1000) / 3));
    let wait = 0;
    let failures = 0;
    while (!signal.aborted) {
      const startedAt = performance.now();
      let delay = 0;
      try {
        const page = await this.#poll(wait);
        this.#apply(page);
        // An issuer that fails to hold polls must not be asked in a tight loop.
        const wasIdle = (wait > 0 || page.more) && page.revocations.length === 0;
        if (wasIdle) delay = IDLE_SPACING_MS - (performance.now() - startedAt);
        wait = page.more ? 0 : longWait;
        failures = 0;
      } catch (error) {
        const isSetup = error instanceof SetupError;
        if (isSetup) this.#setupProblem = error.message;
        this.#problem = `The revocation feed cannot be read. ${errorMessage(error)}`;
        discovery.recheck();
        if (isSetup) delay = backoff(failures + 1, 1_000, MAX_SETUP_RETRY_MS);
        else if (failures > 0) delay = backoff(failures, 50, MAX_RETRY_MS);
        // A held poll would leave the guard stale for its whole length, though the issuer is back.
        wait = 0;
        failures++;
      }
      this.#room.notify();
      onChange();
      await pause(delay, signal);
    }
  }

  async #poll(wait: number): Promise<FeedPage> {
    const url = await this.#parts.discovery.endpoint(FEED_METADATA_NAME);
    if (!url) {
      throw new SetupError(
        'The issuer has no revocation feed. Point "issuer" at a Keyturn server, or remove "credentials".',
      );
    }
    const fields: FeedRequest = { version: `${FEED_VERSION}`, wait: `${wait}`, instance: this.#settings.instance };
    if (this.#cursor !== undefined) fields.cursor = this.#cursor;
    if (this.#kids !== undefined) fields.kids = this.#kids;
    try {
      const json = await fetchJson(url, {
        signal: this.#parts.signal,
        timeoutMs: Math.max(wait + WAIT_GRACE_MS, FETCH_TIMEOUT_MS),
        maxBytes: MAX_PAGE_BYTES,
        keepAlive: true,
        post: { authorization: this.#authorization, form: new URLSearchParams(fields) },
      });
      return readFeedPage(json, this.#settings.audience);
    } catch (error) {
      throw explain(error);
    }
  }

  #apply(page: FeedPage): void {
    const { keys } = this.#parts;
    for (const { kind, id } of page.revocations) if (kind === 'key') keys.ban(id);
    // Keys too: a token that was exchanged for another lists that one's key in `rev`.
    this.revocations.apply(page, Date.now() / 1000);
    this.apiKeyCheck = page.api_key_check;
    this.#cursor = page.cursor;

    if (page.keys) {
      const kids = page.keys.flatMap((jwk) => textsOf(isRecord(jwk) && jwk.kid));
      this.#kids = kids.map(encodeURIComponent).join(',');
      this.#published = usableKeys(page.keys);
    }
    // A page without keys stands by the last ones, which also undoes a fetch from a replica that lagged.
    if (this.#published) keys.confirm(this.#published, page.keys !== undefined);

    if (page.more) return;
    this.#caughtUpAt = Date.now();
    this.#problem = undefined;
    this.#setupProblem = undefined;
  }
}

// An empty or huge set leaves the known keys in place, and must not hold up the revocations that came with it.
function usableKeys(jwks: object[]): PublicKey[] | undefined {
  try {
    return readKeys(jwks);
  } catch {
    return undefined;
  }
}

function explain(error: unknown): unknown {
  if (!(error instanceof FetchError)) return error;
  if (error.status === 401) {
    return new SetupError(
      'The issuer refused the guard\'s "credentials". They must be the name and secret of an enabled API.',
    );
  }
  if (error.status === 400) {
    return new Error(`${error.message}. If the issuer no longer serves version ${FEED_VERSION}, upgrade this library.`);
  }
  return error;
}
