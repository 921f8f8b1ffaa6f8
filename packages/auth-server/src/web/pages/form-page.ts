// How pages are declared. A route that takes a POST can be made only here, so every form gets all of this:
//
//   The user has to sign in again  The sign-in page says why. If `next` is the form's own page, `show` then gets the
//                                  values that were sent, with a `failure`.
//   Another site, or an old tab    `show` again, with a `failure`.
//   A double press, or a reload    "This form was already sent", unless the page is `repeatable`.
//   A concurrent edit              `show` again, with a `failure`, if the page's `version` has changed.
//   Confirmation                   `submit` returns `Unconfirmed`, whose `ConfirmationForm` sends the form again.
//                                  It asks again if the change would by then end more than the question said.

import type { User } from '../../model/users/store.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import type { Forms } from './forms.js';
import {
  type Awaitable,
  Detour,
  type FormError,
  type FormState,
  formError,
  type PageReply,
  type PageRequest,
  type View,
} from './page.js';
import { alreadySentView } from './problem-views.js';
import { nextOf, SignInStep } from './sign-in-flow.js';

type Handler = (pageRequest: PageRequest) => Awaitable<PageReply>;

class PostRoute {
  readonly method = 'POST';
  readonly #handle: Handler;

  constructor(
    readonly path: string,
    handle: Handler,
    /** Why the route takes a request without a form's token, if it does. */
    readonly crossSiteReason?: string,
  ) {
    this.#handle = handle;
  }

  readonly handle: Handler = (pageRequest) => this.#handle(pageRequest);
}

export type Page = { method: 'GET'; path: string; handle: Handler } | PostRoute;

/** What a page knows of a request that it has let in. */
type Admitted = {
  /** The page's forms work only while this user is signed in, and not for whoever signs in in another tab. */
  user: User | undefined;
  /** A form that was shown to this user works too. */
  formerUser?: User | undefined;
};

type ReadOnlyPage<T> = {
  path: string;
  /**
   * The sign-in, link or other condition that the page needs. It runs before the form's token is checked, so it must
   * not act on the form. `graceMs` is the page's `timeToFinishMs` for a form that was sent, and otherwise 0.
   */
  requires(pageRequest: PageRequest, graceMs: number): Awaitable<T | Detour>;
  /** With a `formState.failure`, the request's parameters are the values that were sent, to be shown again. */
  show(pageRequest: PageRequest, admitted: T, formState: FormState): Awaitable<PageReply>;
  /** What the form relies on, and someone else could change while the form is open. */
  version?(admitted: T): string;
};

/** What `submit` returns, having changed nothing, to ask first. It then runs again, with `formState.isConfirmed`. */
export class Unconfirmed {
  constructor(readonly question: View) {}
}

type Submitted = PageReply | FormError | Unconfirmed;

type FormPage<T> = ReadOnlyPage<T> & {
  /** How much older a recent sign-in may be when the form is sent than when it is shown. */
  timeToFinishMs?: number;
  /** For a form that changes nothing, or whose second sending is as good as its first, such as a step of signing in. */
  repeatable?: true;
  /** For the page that says that the form was already sent. By default that page leads to the form's `next`. */
  alreadySent?: { advice?: string; continueTo?: string };
  /** Whether the button that was pressed says no, which holds for any `version`. */
  declines?(pageRequest: PageRequest): boolean;
  /**
   * Runs only for a form that this browser and user were given. A `FormError` shows the form again. After that, an
   * exception or a view with an error status, the same form can be sent again.
   */
  submit(pageRequest: PageRequest, admitted: T, formState: FormState): Awaitable<Submitted>;
};

/** Without `show`, a failure gets the error page. */
type FormAction<T> = Omit<FormPage<T>, 'show'> & {
  show?: FormPage<T>['show'];
  /** In place of `show`, for a form that must never be shown with values that another site has sent. */
  showIfGenuine?: FormPage<T>['show'];
};

export const STALE_FORM = 'This form was out of date, or cookies are blocked for this site. Please try again.';
const STALE_BUTTON = 'This form was out of date, or was sent from another site. Nothing was changed.';
const EXPIRED = formError('This page was open for over a week, so nothing was changed. Please try again.', 409);
const CHANGED_MEANWHILE = formError(
  'This was changed elsewhere while the page was open, so your answer was not saved. Check it, and send it again.',
  409,
);
const RESTORED = formError('You had to sign in again, so this form was not sent. Check it, and send it again.', 200);

/** The requirement of a page that needs no sign-in. */
export function anyone(): { user: undefined } {
  return { user: undefined };
}

/** A page that takes no POST. Its forms go to a `formAction`. */
export function readOnlyPage<T extends Admitted>(forms: Forms, page: ReadOnlyPage<T>): Page {
  const { path, requires, show } = page;

  async function handle(pageRequest: PageRequest): Promise<PageReply> {
    const keptId = pageRequest.params.get('kept');
    const admitted = await requires(pageRequest, 0);
    if (admitted instanceof SignInStep) return admitted.replyWith({ keptId });
    if (admitted instanceof Detour) return admitted.reply;

    const { user } = admitted;
    const version = page.version?.(admitted);
    const params = keptId && user && (await forms.takeKept(pageRequest, user.id, path, keptId));
    if (!params) return show(pageRequest, admitted, forms.stateFor(pageRequest, user, version));
    const restored = { ...pageRequest, params };
    const failure = isOutdated(restored, version) ? CHANGED_MEANWHILE : RESTORED;
    return show(restored, admitted, { ...forms.stateFor(restored, user, version), failure });
  }

  return { method: 'GET', path, handle };
}

/** A page whose form is sent to its own address. */
export function formPage<T extends Admitted>(forms: Forms, page: FormPage<T>): Page[] {
  return [readOnlyPage(forms, page), formAction(forms, page)];
}

/** The target of a form that another page shows. */
export function formAction<T extends Admitted>(forms: Forms, action: FormAction<T>): Page {
  const { path, requires, timeToFinishMs = 0, repeatable, show, submit } = action;

  const alreadySent = (pageRequest: PageRequest): View =>
    alreadySentView({ continueTo: nextOf(pageRequest), ...action.alreadySent });

  async function turnAway(pageRequest: PageRequest, detour: Detour): Promise<PageReply> {
    // The first sending may have spent the link or ended the session that the page requires.
    if (!repeatable && (await forms.wasSent(pageRequest))) return alreadySent(pageRequest);
    if (!(detour instanceof SignInStep)) return detour.reply;
    const keptId = !repeatable && detour.leadsBackTo(path) ? await forms.keep(pageRequest, path) : undefined;
    return detour.replyWith({ keptId, notice: keptId ? 'form-kept' : 'form-unsent' });
  }

  async function submitIfCurrent(pageRequest: PageRequest, admitted: T, formState: FormState): Promise<Submitted> {
    if (isOutdated(pageRequest, action.version?.(admitted)) && !action.declines?.(pageRequest))
      return CHANGED_MEANWHILE;
    return submit(pageRequest, admitted, formState);
  }

  async function submitOnce(pageRequest: PageRequest, admitted: T, formState: FormState): Promise<Submitted> {
    if (forms.isExpired(pageRequest)) return EXPIRED;
    if (!(await forms.markSent(pageRequest))) return alreadySent(pageRequest);
    let result: Submitted | undefined;
    try {
      result = await submitIfCurrent(pageRequest, admitted, formState);
      return result;
    } finally {
      if (!hasActed(result)) await forms.unmarkSent(pageRequest);
    }
  }

  return new PostRoute(path, async (pageRequest) => {
    const admitted = await requires(pageRequest, timeToFinishMs);
    if (admitted instanceof Detour) return turnAway(pageRequest, admitted);

    const { user, formerUser } = admitted;
    const formState = forms.stateFor(pageRequest, user, action.version?.(admitted));
    const isGenuine = [user, formerUser ?? user].some((each) => forms.isGenuine(pageRequest, each?.id));
    const result = isGenuine
      ? await (repeatable ? submitIfCurrent : submitOnce)(pageRequest, admitted, formState)
      : formError(show ? STALE_FORM : STALE_BUTTON, 403);
    if (result instanceof Unconfirmed) return result.question;
    if (!('message' in result)) return result;
    const showAgain = show ?? (isGenuine ? action.showIfGenuine : undefined);
    if (showAgain) return showAgain(pageRequest, admitted, { ...formState, failure: result });
    throw new OAuthError('invalid_request', result.message, { status: result.status, headers: result.headers });
  });
}

function isOutdated({ params }: PageRequest, version: string | undefined): boolean {
  return version !== undefined && version !== (params.get('shown') ?? '');
}

function hasActed(result: Submitted | undefined): boolean {
  if (result === undefined || result instanceof Unconfirmed || 'message' in result) return false;
  return 'location' in result || (result.status ?? 200) < 400;
}

/** For a protocol that has other sites post here. Nothing is checked, so `handle` must not act for the browser's user. */
export function crossSitePost({ path, reason, handle }: { path: string; reason: string; handle: Handler }): Page {
  return new PostRoute(path, handle, reason);
}
