import type { RecheckUser } from '../../identity/recheck.js';
import { type Authentication, isMultiFactor, type NeedsSecondFactor } from '../../model/sessions/authentication.js';
import { openSession, resumeSession, type SignedIn } from '../../model/sessions/lifecycle.js';
import type { Session } from '../../model/sessions/store.js';
import type { User } from '../../model/users/store.js';
import type { Installation } from '../../platform/changes/change.js';
import { PATHS } from '../../platform/paths.js';
import { MINUTE } from '../../platform/time.js';
import { type PageRequest, type Redirect, withQuery } from './page.js';

/** How long after the first factor a user may go on to the second, or change how they sign in. */
const RECENT_MS = 10 * MINUTE;

/** Once a page that adds a factor is open, there is time to install an app or fetch a key. */
export const TIME_TO_FINISH_MS = 20 * MINUTE;

export type SignInRequirement = {
  /** The page to come back to. */
  next: string;
  signedInSince?: number | undefined;
  multiFactor?: boolean;
  /** The user must do something to sign in, and is not signed in by a ticket or a provider's session alone. */
  fresh?: boolean;
  /** For the sign-in page to show. */
  clientId?: string;
  loginHint?: string | undefined;
};

/** The one way from a browser's cookie to a user, so that no page can overlook a missing second factor. */
export class SignInFlow {
  readonly #installation: Installation;
  readonly #needsSecondFactor: NeedsSecondFactor;
  readonly #sessionTtlMs: number;
  readonly #recheckUser: RecheckUser;

  constructor(
    installation: Installation,
    needsSecondFactor: NeedsSecondFactor,
    recheckUser: RecheckUser,
    sessionTtlMs: number,
  ) {
    this.#installation = installation;
    this.#needsSecondFactor = needsSecondFactor;
    this.#sessionTtlMs = sessionTtlMs;
    this.#recheckUser = recheckUser;
  }

  get recently(): number {
    return this.#installation.clock() - RECENT_MS;
  }

  /** The user, if they meet the demand. Otherwise the step of signing in that they lack. */
  async pass(pageRequest: PageRequest, requirement: SignInRequirement): Promise<SignedIn | Redirect> {
    const { next } = requirement;
    const signedIn = await this.unfinished(pageRequest);
    if (signedIn === undefined) return this.toSignIn(requirement);
    const { session } = signedIn;
    if (session.authentication.at < (requirement.signedInSince ?? 0)) return this.toSignIn(requirement, session);
    const user = await this.#recheckUser(signedIn.user);
    if (user === undefined) return this.toSignIn(requirement, session);
    if (isMultiFactor(session.authentication) || !(requirement.multiFactor || this.#needsSecondFactor(user)))
      return { user, session };
    if (session.authentication.at < this.recently)
      return this.toSignIn({ ...requirement, loginHint: user.definition.username }, session);
    if (user.hasSecondFactor) return { location: withQuery(PATHS.secondFactor, { next }) };
    return { location: withQuery(PATHS.enrol, { next, why: this.#needsSecondFactor(user) ? 'role' : 'app' }) };
  }

  /** Whoever may add a factor at the page `here`: with the factor that they have, if any, and no earlier than `since`. */
  async passToAddFactor(pageRequest: PageRequest, here: string, since: number): Promise<SignedIn | Redirect> {
    const signedIn = await this.unfinished(pageRequest);
    if (signedIn?.user.hasSecondFactor)
      return this.pass(pageRequest, { next: here, signedInSince: since, fresh: true });
    if (signedIn && signedIn.session.authentication.at >= since) return signedIn;
    return this.toSignIn({ next: here, loginHint: signedIn?.user.definition.username });
  }

  /** Whoever has shown a first factor. Only for finishing a sign-in, and for signing out. */
  async unfinished(pageRequest: PageRequest): Promise<SignedIn | undefined> {
    const cookie = pageRequest.cookie('session');
    const signedIn = cookie === undefined ? undefined : await resumeSession(this.#installation, cookie);
    return signedIn && this.isWithinTtl(signedIn.session) ? signedIn : undefined;
  }

  /** The setting may have been longer when the session began. */
  isWithinTtl({ authentication }: Session): boolean {
    return authentication.at + this.#sessionTtlMs > this.#installation.clock();
  }

  /** Who has signed in, in another tab, since an app's sign-in was sent to this page. */
  async signedInMeanwhile(pageRequest: PageRequest): Promise<User | undefined> {
    const { params } = pageRequest;
    if (params.has('fresh') || !nextOf(pageRequest).startsWith(`${PATHS.resumeAuthorization}?`)) return undefined;
    const { user, session } = (await this.unfinished(pageRequest)) ?? {};
    if (!user || !session || session.authentication.at <= Number(params.get('after') ?? 0)) return undefined;
    return isMultiFactor(session.authentication) || !this.#needsSecondFactor(user) ? user : undefined;
  }

  /** `outdated` is a session that the browser has, and that will not do. */
  toSignIn({ next, clientId, loginHint, fresh, signedInSince }: SignInRequirement, outdated?: Session): Redirect {
    return {
      location: withQuery(PATHS.signIn, {
        next,
        client: clientId,
        hint: loginHint,
        fresh: fresh || (signedInSince ?? 0) >= this.recently ? 'yes' : undefined,
        after: outdated?.authentication.at.toString(),
      }),
    };
  }

  /** Gives the browser a new cookie. Says whether the user could still sign in. */
  async signIn(pageRequest: PageRequest, user: User, authentication: Authentication): Promise<boolean> {
    const cookie = await openSession(this.#installation, {
      user,
      authentication,
      complete: isMultiFactor(authentication) || !this.#needsSecondFactor(user),
      previous: (await this.unfinished(pageRequest))?.session,
      address: pageRequest.address(),
      userAgent: pageRequest.headers['user-agent'] ?? '',
      ttlMs: this.#sessionTtlMs,
    });
    if (cookie !== undefined) pageRequest.setCookie('session', cookie);
    return cookie !== undefined;
  }
}

/** Where a step of signing in leads. It is always a page of this server, since it is appended to the issuer. */
export function nextOf({ params }: PageRequest): string {
  const next = params.get('next') ?? '';
  return /^(\/[a-z][a-z-]*)+(\?[\x21-\x7e]*)?$/.test(next) ? next : PATHS.account;
}

export function actorOf(pageRequest: PageRequest, user: User): { name: string; address: string } {
  return { name: `user:${user.definition.username}`, address: pageRequest.address() };
}
