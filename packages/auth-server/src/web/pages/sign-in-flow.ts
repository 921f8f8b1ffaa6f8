import type { RecheckUser } from '../../identity/recheck.js';
import { type SignOut, signOutBrowsers } from '../../model/manage/sign-ins.js';
import {
  type Authentication,
  isByRecoveryCode,
  isMultiFactor,
  lacksSecondFactor,
  type NeedsSecondFactor,
} from '../../model/sessions/authentication.js';
import { isWithinTtl, openSession, RECENT_MS, resumeSession, type SignedIn } from '../../model/sessions/lifecycle.js';
import { type Browser, browserFinder, type Session } from '../../model/sessions/store.js';
import type { User } from '../../model/users/store.js';
import type { Installation } from '../../platform/changes/change.js';
import { sharedChange } from '../../platform/changes/shared-change.js';
import { PATHS } from '../../platform/paths.js';
import { DAY } from '../../platform/time.js';
import { browserOf } from './forms.js';
import { Detour, type PageRequest, type Query, type Redirect, withQuery } from './page.js';

/** The longest that browsers keep a cookie. Each sign-in renews the cookie. */
const BROWSER_KNOWN_MS = 400 * DAY;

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
  notice?: SignInNotice | undefined;
};

/** Why the sign-in page is shown to someone who did not expect it. */
export type SignInNotice = 'not-recent' | 'timed-out' | 'form-unsent' | 'form-kept';

type StepQuery = Query & { next: string; notice?: SignInNotice | undefined };

/** A detour through a step of signing in, which leads back to `next`. */
export class SignInStep extends Detour {
  readonly #path: string;
  readonly #query: StepQuery;

  constructor(path: string, query: StepQuery) {
    super({ location: withQuery(path, query) });
    this.#path = path;
    this.#query = query;
  }

  leadsBackTo(path: string): boolean {
    return this.#query.next.split('?')[0] === path;
  }

  /** `keptId` names the values of a form, for the page that the step leads back to. */
  replyWith({ keptId, notice }: { keptId: string | undefined; notice?: SignInNotice }): Redirect {
    const query = this.#query;
    return {
      location: withQuery(this.#path, {
        ...query,
        next: /[?&]kept=/.test(query.next) ? query.next : withQuery(query.next, { kept: keptId }),
        // A sign-in that has timed out is the better explanation, since its form had nothing to change.
        notice: query.notice === 'timed-out' ? query.notice : (notice ?? query.notice),
      }),
    };
  }
}

/** The one way from a browser's cookie to a user, so that no page can overlook a missing second factor. */
export class SignInFlow {
  readonly #installation: Installation;
  readonly #needsSecondFactor: NeedsSecondFactor;
  readonly #sessionTtlMs: () => number;
  readonly #recheckUser: RecheckUser;
  readonly #findBrowser: ReturnType<typeof browserFinder>;
  /** Ends sessions of one browser, with the apps that they opened. */
  readonly signOut: (signOut: SignOut) => Promise<void>;

  constructor(
    installation: Installation,
    needsSecondFactor: NeedsSecondFactor,
    recheckUser: RecheckUser,
    sessionTtlMs: () => number,
  ) {
    this.#installation = installation;
    this.#findBrowser = browserFinder(installation.db);
    this.#needsSecondFactor = needsSecondFactor;
    this.#sessionTtlMs = sessionTtlMs;
    this.#recheckUser = recheckUser;
    this.signOut = sharedChange(installation, signOutBrowsers);
  }

  /** The earliest time of a sign-in that counts as recent. */
  get recently(): number {
    return this.#installation.clock() - RECENT_MS;
  }

  /** The user, if they meet the requirement. Otherwise the step of signing in that they lack. */
  async requireUser(pageRequest: PageRequest, requirement: SignInRequirement): Promise<SignedIn | Detour> {
    const { next } = requirement;
    const signedIn = await this.partialSession(pageRequest);
    if (signedIn === undefined) return this.signInStep(requirement);
    const { session } = signedIn;
    if (session.authentication.at < (requirement.signedInSince ?? 0))
      return this.signInStep({ ...requirement, notice: 'not-recent' }, session);
    const user = await this.#recheckUser(signedIn.user);
    if (user === undefined) return this.signInStep(requirement, session);
    const { authentication } = session;
    if (requirement.multiFactor ? isMultiFactor(authentication) : this.#isComplete(user, authentication))
      return { user, session };
    if (session.authentication.at < this.recently)
      return this.signInStep({ ...requirement, loginHint: user.definition.username, notice: 'not-recent' }, session);
    if (user.hasSecondFactor) return new SignInStep(PATHS.secondFactor, { next });
    return new SignInStep(PATHS.enrol, { next, why: this.#needsSecondFactor(user) ? 'role' : 'app' });
  }

  /** For the page `here`, which adds a factor. The user must have signed in since `since`, with any factor that they
   * have or with a recovery code. */
  async requireUserToAddFactor(pageRequest: PageRequest, here: string, since: number): Promise<SignedIn | Detour> {
    const signedIn = await this.partialSession(pageRequest);
    if (signedIn?.user.hasSecondFactor && !isByRecoveryCode(signedIn.session.authentication))
      return this.requireUser(pageRequest, { next: here, signedInSince: since, fresh: true });
    // An unattended sign-in will do if the user's role requires a factor, since a Kerberos ticket may be all they have.
    const isAttended =
      signedIn && (!signedIn.session.authentication.unattended || this.#needsSecondFactor(signedIn.user));
    if (isAttended && signedIn.session.authentication.at >= since) return signedIn;
    const loginHint = signedIn?.user.definition.username;
    return this.signInStep({ next: here, loginHint, fresh: true, notice: signedIn && 'not-recent' });
  }

  /** A session that may still lack its second factor. Only for finishing a sign-in. */
  async partialSession(pageRequest: PageRequest): Promise<SignedIn | undefined> {
    const cookie = pageRequest.cookie('session');
    const signedIn = cookie === undefined ? undefined : await resumeSession(this.#installation, cookie);
    const now = this.#installation.clock();
    return signedIn && isWithinTtl(signedIn.session.authentication, this.#sessionTtlMs(), now) ? signedIn : undefined;
  }

  /** This browser, if it has a session that it has not signed out of, even one that has expired. */
  findBrowser({ cookie }: PageRequest): Promise<Browser | undefined> {
    const { vault } = this.#installation;
    const [session, browser] = [cookie('session'), cookie('browser')];
    return this.#findBrowser({
      cookieHash: session && vault.hash('session', session),
      browserHash: browser && this.#hash(browser),
    });
  }

  /** The user who has signed in, in another tab, since an app's sign-in was sent to this page. */
  async signedInMeanwhile(pageRequest: PageRequest): Promise<User | undefined> {
    const { params } = pageRequest;
    if (params.has('fresh') || !nextOf(pageRequest).startsWith(`${PATHS.resumeAuthorization}?`)) return undefined;
    const { user, session } = (await this.partialSession(pageRequest)) ?? {};
    if (!user || !session || session.authentication.at <= Number(params.get('after') ?? 0)) return undefined;
    return this.#isComplete(user, session.authentication) ? user : undefined;
  }

  /** A detour through the sign-in page. `outdated` is a session that the browser has, and that will not do. */
  signInStep(requirement: SignInRequirement, outdated?: Session): SignInStep {
    return new SignInStep(PATHS.signIn, this.#signInQuery(requirement, outdated));
  }

  /** The sign-in page, for a link or a redirect. */
  toSignIn(requirement: SignInRequirement): Redirect {
    return { location: withQuery(PATHS.signIn, this.#signInQuery(requirement)) };
  }

  /** Gives the browser a new cookie, and signs its other users out. False if the user was signed out or disabled meanwhile. */
  async signIn(pageRequest: PageRequest, user: User, authentication: Authentication): Promise<boolean> {
    const browser = browserOf(pageRequest);
    const cookie = await openSession(this.#installation, {
      user,
      authentication,
      complete: this.#isComplete(user, authentication),
      previous: (await this.partialSession(pageRequest))?.session,
      previousCookie: pageRequest.cookie('session'),
      browserHash: this.#hash(browser),
      address: pageRequest.address(),
      userAgent: pageRequest.headers['user-agent'] ?? '',
      ttlMs: this.#sessionTtlMs(),
    });
    if (cookie === undefined) return false;

    // Read after the commit, so that of two users who sign in at once, at least one finds the other.
    const sessions = (await this.findBrowser(pageRequest))?.sessions.filter(({ userId }) => userId !== user.id) ?? [];
    const reason = 'user_replaced_in_browser';
    if (sessions.length > 0) await this.signOut({ sessions, reason, actor: actorOf(pageRequest, user) });
    pageRequest.setCookie('browser', browser, BROWSER_KNOWN_MS);
    pageRequest.setCookie('session', cookie);
    return true;
  }

  #signInQuery(
    { next, clientId, loginHint, fresh, signedInSince, notice }: SignInRequirement,
    outdated?: Session,
  ): StepQuery {
    return {
      next,
      client: clientId,
      hint: loginHint,
      fresh: fresh || (signedInSince ?? 0) >= this.recently ? 'yes' : undefined,
      after: outdated?.authentication.at.toString(),
      notice,
    };
  }

  #isComplete(user: User, authentication: Authentication): boolean {
    return !lacksSecondFactor(user, authentication, this.#needsSecondFactor);
  }

  #hash(browser: string): string {
    return this.#installation.vault.hash('browser', browser);
  }
}

/** Where a step of signing in leads. Always a page of this server, since the path is appended to the issuer. */
export function nextOf({ params }: PageRequest): string {
  const next = params.get('next') ?? '';
  return /^(\/[a-z][a-z-]*)+(\?[\x21-\x7e]*)?$/.test(next) ? next : PATHS.account;
}

export function actorOf(pageRequest: PageRequest, user: User): { name: string; address: string } {
  return { name: `user:${user.definition.username}`, address: pageRequest.address() };
}
