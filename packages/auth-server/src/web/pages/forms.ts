// What the server knows of a form: whom it was shown to, whether it was sent before, and what was typed into it.
// Pages do not ask. `form-page.ts` does, for all of them.

import type { User } from '../../model/users/store.js';
import { Params } from '../../oauth/protocol/params.js';
import type { Installation } from '../../platform/changes/change.js';
import { endpointUrl } from '../../platform/paths.js';
import { randomText } from '../../platform/secrets/random.js';
import { sameSecret } from '../../platform/secrets/vault.js';
import { isProofSpent, spendProof, unspendProof } from '../../platform/spent-proofs.js';
import { countAttempt } from '../../platform/throttles/attempts.js';
import { DAY, HOUR, MINUTE } from '../../platform/time.js';
import type { FormState, PageRequest } from './page.js';

/** How long it is remembered that a form was sent, and so how long a form that must act only once is accepted. */
const FORM_TTL_MS = 7 * DAY;
const KEPT_MS = HOUR;
const KEPT_PER_USER = { burst: 30, costMs: MINUTE };

/** The hidden fields that `stateFor` gives every form. */
const OWN_FIELDS = ['csrf', 'form_id', 'shown_to', 'shown', 'confirmed'];

/** The names of fields that hold a credential, such as `new_password`, but not `address.postal_code`. */
const CREDENTIAL_FIELD = /^(\w+_)?(password|repeated|secret|token|code|challenge|response)$/;

/** The random name by which a browser is known. It signs nobody in, and is kept for long only after a sign-in. */
export function browserOf({ cookie, setCookie }: PageRequest): string {
  const browser = cookie('browser') ?? randomText(24);
  if (cookie('browser') === undefined) setCookie('browser', browser);
  return browser;
}

export class Forms {
  readonly #issuer: string;
  readonly #origin: string;
  readonly #installation: Installation;

  constructor(issuer: string, installation: Installation) {
    this.#issuer = issuer;
    this.#origin = new URL(issuer).origin;
    this.#installation = installation;
  }

  url(path: string): string {
    return endpointUrl(this.#issuer, path);
  }

  /** For forms that work only in this browser, and only while `user` is signed in. */
  stateFor(pageRequest: PageRequest, user: User | undefined, version?: string): FormState {
    const { params, method } = pageRequest;
    return {
      fields: () => ({
        csrf: this.#token(browserOf(pageRequest), user?.id),
        form_id: `${this.#installation.clock()}.${randomText(12)}`,
        shown_to: user?.id,
        shown: version,
      }),
      values: () => new URLSearchParams([...params.toSearchParams()].filter(([name]) => !OWN_FIELDS.includes(name))),
      isConfirmed: (effects) => method === 'POST' && confirms(params.get('confirmed'), effects),
    };
  }

  /**
   * The CSRF check. A neighbouring site, such as another port or subdomain, can plant a cookie whose token it knows, so
   * the request's origin counts too. `Origin: null` says nothing: a referrer policy can cause it.
   */
  isGenuine({ headers, params, cookie }: PageRequest, userId: string | undefined): boolean {
    const site = headers['sec-fetch-site'];
    const fromHere =
      site === undefined
        ? [undefined, 'null', this.#origin].includes(headers.origin)
        : site === 'same-origin' || site === 'none';
    const browser = cookie('browser');
    return fromHere && browser !== undefined && sameSecret(params.get('csrf') ?? '', this.#token(browser, userId));
  }

  /** Whether the form is so old that an earlier sending could have been forgotten. */
  isExpired({ params }: PageRequest): boolean {
    const shownAt = Number.parseInt(params.get('form_id') ?? '', 10);
    return shownAt + FORM_TTL_MS <= this.#installation.clock();
  }

  /**
   * False if the same form was sent before with the same values. A form that an earlier release showed has no id, and
   * always passes: the id guards against accidents, and the CSRF token against attacks.
   */
  async markSent(pageRequest: PageRequest): Promise<boolean> {
    const sending = sendingOf(pageRequest);
    return !sending || spendProof(this.#installation, sending, this.#installation.clock() + FORM_TTL_MS);
  }

  async unmarkSent(pageRequest: PageRequest): Promise<void> {
    const sending = sendingOf(pageRequest);
    if (sending) await unspendProof(this.#installation, sending);
  }

  async wasSent(pageRequest: PageRequest): Promise<boolean> {
    const sending = sendingOf(pageRequest);
    return sending !== undefined && isProofSpent(this.#installation, sending);
  }

  /**
   * Stores the values of a form whose user has to sign in again, apart from credentials, and returns their id. Nothing
   * is stored for a form that was not shown to a user in this browser.
   */
  async keep(pageRequest: PageRequest, path: string): Promise<string | undefined> {
    const { db, vault, clock } = this.#installation;
    const userId = pageRequest.params.get('shown_to');
    if (userId === undefined || !this.isGenuine(pageRequest, userId)) return undefined;
    await countAttempt(this.#installation, ['kept form', userId], KEPT_PER_USER);
    const values = [...pageRequest.params.toSearchParams()].filter(([name]) => !CREDENTIAL_FIELD.test(name));
    const id = randomText(12);
    await db.query('insert into kept_forms (hash, sealed, expires_at) values ($1, $2, $3)', [
      this.#keptHash(pageRequest, userId, path, id),
      await vault.seal('kept form', new URLSearchParams(values).toString()),
      new Date(clock() + KEPT_MS),
    ]);
    return id;
  }

  /** Once, and only for the browser, user and page that the values were kept for. */
  async takeKept(pageRequest: PageRequest, userId: string, path: string, id: string): Promise<Params | undefined> {
    const { db, vault, clock } = this.#installation;
    const [row] = await db.query<{ sealed: string }>(
      'delete from kept_forms where hash = $1 and expires_at > $2 returning sealed',
      [this.#keptHash(pageRequest, userId, path, id), new Date(clock())],
    );
    const values = row && (await vault.open('kept form', row.sealed));
    return values === undefined ? undefined : new Params(values);
  }

  #keptHash(pageRequest: PageRequest, userId: string, path: string, id: string): string {
    return this.#installation.vault.hash('kept form', JSON.stringify([browserOf(pageRequest), userId, path, id]));
  }

  #token(browser: string, userId = ''): string {
    return this.#installation.vault.hash(`form ${userId}`, browser);
  }
}

/** A question that an earlier release showed is answered with `yes`, and does not say which effects it named. */
function confirms(answer: string | undefined, effects: string[]): boolean {
  if (answer === undefined) return false;
  return answer === 'yes' || effects.every((effect) => answer.split(' ').includes(effect));
}

/** The values count, so that a user can go back, change a form and send it again. */
function sendingOf({ path, params }: PageRequest): string[] | undefined {
  return params.has('form_id') ? ['form', path, params.toSearchParams().toString()] : undefined;
}
