import { errorMessage } from '@keyturn/shared';
import type { Logger } from 'pino';
import type { Principal } from '../../guard/model/principal.js';
import type { CookieSignIn } from '../../guard/sign-in/sign-in.js';
import { WATCH_INTERVAL_MS } from '../../guard/tokens/signals.js';
import type { TokenVerifier } from '../../guard/tokens/verifier.js';
import { identityHeaders } from '../identity-headers.js';

/** A response that is under way, or a WebSocket. */
type Connection = { destroy(): unknown; on(event: 'close', listener: () => void): unknown };

/** An ordinary request that was let in just before its token expired gets this long to finish. */
const FINISH_MS = 30_000;

class Watch {
  readonly openedAt = Date.now();
  isRenewing = false;

  /** `place` is its index in the list, or -1 once it has left. */
  constructor(
    readonly connection: Connection,
    public principal: Principal,
    readonly signIn: CookieSignIn | undefined,
    public place: number,
  ) {}
}

/** Cuts what is still open when its caller's token ends. A browser's goes on with a new token after mere expiry. */
export class OpenStreams {
  readonly #tokens: TokenVerifier;
  readonly #log: Logger;
  /** Every request passes through it. A Map's outdated tables would keep finished ones alive until a full collection. */
  readonly #watches: Watch[] = [];
  readonly #timer = setInterval(() => this.#check(), WATCH_INTERVAL_MS).unref();

  constructor(tokens: TokenVerifier, log: Logger) {
    this.#tokens = tokens;
    this.#log = log;
  }

  watch(connection: Connection, principal: Principal, signIn: CookieSignIn | undefined): void {
    if (!principal.isAuthenticated) return;
    const watch = new Watch(connection, principal, signIn, this.#watches.length);
    this.#watches.push(watch);
    connection.on('close', () => this.#forget(watch));
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #forget(watch: Watch): void {
    const last = watch.place < 0 ? undefined : this.#watches.pop();
    if (last && last !== watch) {
      this.#watches[watch.place] = last;
      last.place = watch.place;
    }
    watch.place = -1;
  }

  #check(): void {
    const now = Date.now();
    for (const watch of [...this.#watches]) {
      const { principal, signIn } = watch;
      const ending = this.#tokens.endingOf(principal, now);
      if (ending === 'expired' && signIn?.gave(principal)) {
        if (!watch.isRenewing) void this.#renew(watch, signIn);
      } else if (ending && (ending !== 'expired' || now - watch.openedAt > FINISH_MS)) {
        this.#cut(watch, ending === 'unknown' ? 'its token cannot be checked' : `its token is ${ending}`);
      }
    }
  }

  async #renew(watch: Watch, signIn: CookieSignIn): Promise<void> {
    watch.isRenewing = true;
    try {
      const principal = await signIn.renew(watch.principal);
      // The upstream goes by what it was told when the stream opened.
      if (!hasAllOf(principal, watch.principal)) return this.#cut(watch, 'its user has lost a scope, role or group');
      watch.principal = principal;
      watch.isRenewing = false;
    } catch (error) {
      this.#cut(watch, errorMessage(error));
    }
  }

  #cut(watch: Watch, reason: string): void {
    if (watch.place < 0) return;
    this.#forget(watch);
    this.#log.info({ subject: watch.principal.subject, reason }, 'Closed a stream');
    watch.connection.destroy();
  }
}

function hasAllOf(renewed: Principal, earlier: Principal): boolean {
  const [now, before] = [identityHeaders(renewed), identityHeaders(earlier)];
  return ['X-Principal-Subject', 'X-Principal-Scopes', 'X-Principal-Roles', 'X-Principal-Groups'].every((name) => {
    const held = new Set(['', ...(now[name]?.split(',') ?? [])]);
    return before[name]?.split(',').every((each) => held.has(each));
  });
}
