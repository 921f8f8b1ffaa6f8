import { LRUCache } from 'lru-cache';
import type { Session, TokenSet } from './session-cookie.js';

const MAX_SESSIONS = 10_000;
const MAX_CHARACTERS = 32_000_000;
// A cookie further behind is taken for a stolen copy: it goes to the issuer, which ends the grant.
const MAX_REFRESHES_BEHIND = 3;

/** A token is replaced this long before it expires, so that it lasts for the call that it is wanted for. */
const MARGIN_SECONDS = 30;

export type Refreshed = TokenSet & { expiresIn?: number | undefined };

/** Without an audience, it is for this API. */
type Exchange = (refreshToken: string, audience?: string) => Promise<Refreshed>;

/**
 * Spends each refresh token once, and remembers the result for requests that still carry the old cookie: those that
 * were under way, and those from a browser that missed the response. Between instances it relies on the issuer's grace.
 */
export class SessionRefresher {
  readonly #exchange: Exchange;
  readonly #underWay = new Map<string, { audience: string | undefined; result: Promise<[Session, Refreshed]> }>();
  /** Sessions that no cookie has held yet. One replaces another under the same serial, so the browser falls no further behind. */
  readonly #unsent = new WeakSet<Session>();
  readonly #forOthers = new LRUCache<string, string>({
    max: MAX_SESSIONS,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: (token, key) => token.length + key.length,
  });
  readonly #known = new LRUCache<string, Session>({
    max: MAX_SESSIONS,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: (session) => JSON.stringify(session).length,
  });

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
  }

  /** The session that a cookie holds, brought up to date, and with the tokens that did not fit in it. */
  complete(sent: Session): Session {
    const known = this.#known.get(sent.id);
    if (!known || known.serial - sent.serial > MAX_REFRESHES_BEHIND) return sent;
    if (known.serial > sent.serial) return known;
    return { ...sent, accessToken: sent.accessToken ?? known.accessToken, idToken: sent.idToken ?? known.idToken };
  }

  /** For work that outlasts its request, whose copy may be any number of refreshes behind. */
  latest(session: Session): Session {
    const known = this.#known.get(session.id);
    return known && known.serial >= session.serial ? known : session;
  }

  /** Whether one more refresh would leave this cookie well short of counting as stolen. */
  isNearLatest(sent: Session): boolean {
    return this.latest(sent).serial - sent.serial < MAX_REFRESHES_BEHIND - 1;
  }

  noteSent(session: Session): void {
    this.#unsent.delete(session);
  }

  async refresh(session: Session): Promise<Session> {
    return (await this.#spend(session, undefined))[0];
  }

  /** Kept no longer than the session's own access token, whose revocation is the only one that this guard hears of. */
  async tokenFor(session: Session, audience: string): Promise<string> {
    const key = `${audience} ${session.accessToken}`;
    const kept = this.#forOthers.get(key);
    if (kept) return kept;
    const [, { accessToken = '', expiresIn = 0 }] = await this.#spend(session, audience);
    const seconds = Math.max(expiresIn - MARGIN_SECONDS, expiresIn / 2);
    if (seconds > 0) this.#forOthers.set(key, accessToken, { ttl: Math.ceil(seconds * 1000) });
    return accessToken;
  }

  #spend(session: Session, audience: string | undefined): Promise<[Session, Refreshed]> {
    const { refreshToken = '' } = session;
    const running = this.#underWay.get(refreshToken);
    if (running && running.audience === audience) return running.result;
    if (running) {
      const next = (): Promise<[Session, Refreshed]> => this.#spend(this.latest(session), audience);
      return running.result.then(next, next);
    }
    const result = this.#exchange(refreshToken, audience)
      .then((tokens): [Session, Refreshed] => [this.#follow(session, tokens, audience === undefined), tokens])
      .finally(() => this.#underWay.delete(refreshToken));
    this.#underWay.set(refreshToken, { audience, result });
    return result;
  }

  #follow(session: Session, tokens: TokenSet, isOwn: boolean): Session {
    const { refreshToken = session.refreshToken, idToken = session.idToken } = tokens;
    if (!isOwn && refreshToken === session.refreshToken) return session;
    const serial = session.serial + (this.#unsent.has(session) ? 0 : 1);
    const next = { id: session.id, serial, accessToken: (isOwn ? tokens : session).accessToken, refreshToken, idToken };
    this.#unsent.add(next);
    return this.remember(next);
  }

  /** Gives the newest copy, which a slow refresh must not replace. */
  remember(session: Session): Session {
    const known = this.#known.get(session.id);
    if (known && known.serial > session.serial) return known;
    this.#known.set(session.id, session);
    return session;
  }

  forget({ id }: Session): void {
    this.#known.delete(id);
  }
}
