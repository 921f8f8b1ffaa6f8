import type { Queryable } from '@keyturn/shared/service';
import { ADMIN_ROLE } from '../../model/apis/built-in.js';
import type { SignedIn } from '../../model/sessions/lifecycle.js';
import type { User } from '../../model/users/store.js';
import type { EntryKind } from '../../operations/entries/kinds.js';
import { operatorReview, type ReviewOptions } from '../../operations/review.js';
import type { Actor, ChangeOptions } from '../../platform/changes/change.js';
import { ConflictError } from '../../platform/errors/operator-errors.js';
import { formAction, type Page, readOnlyPage, type Unconfirmed } from '../pages/form-page.js';
import type { Forms } from '../pages/forms.js';
import {
  type Awaitable,
  Detour,
  type FormState,
  ifAdmitted,
  type PageReply,
  type PageRequest,
  type View,
} from '../pages/page.js';
import { actorOf, type SignInFlow } from '../pages/sign-in-flow.js';
import { asFormError } from './forms/form.js';
import { type ConsoleView, inLayout, notAnAdministratorView } from './layout.js';
import { inConsole } from './paths.js';
import { creationOf, type Entry } from './views/entries.js';

/** The parameters that say what a form is about. With them, its address also shows the form. */
const SUBJECT_PARAMS = ['entry', 'kind', 'id', 'kid'];

const ALREADY_SENT = 'If the first answer had a secret or a link that you did not see, make a new one.';

/** An administrator's request, and the means to answer it. */
export type ConsoleContext = {
  issuer: string;
  pageRequest: PageRequest;
  /** The form that was sent, or the query. With a `formState.failure`, the form that is to be shown again. */
  values: URLSearchParams;
  user: User;
  actor: Actor;
  formState: FormState;
  /** For `makeChange`, which then throws `UnconfirmedError` as `ask` says, unless the administrator has confirmed. */
  reviewed(options: ReviewOptions): ChangeOptions;
  show(view: ConsoleView): View;
};

type Dependencies = { issuer: string; forms: Forms; signInFlow: SignInFlow };

type Show = (context: ConsoleContext) => Awaitable<PageReply>;

/** `path` is relative to the console. Each path that takes a POST also takes a GET, which shows the form. */
export type ConsolePage = { path: string } & (
  | { method: 'GET'; handle: Show }
  | { method: 'POST'; repeatable?: true; handle(context: ConsoleContext): Awaitable<PageReply | Unconfirmed> }
);

/** The name of the entry that the request is about. */
export function entryOf({ pageRequest }: ConsoleContext): string {
  return pageRequest.params.require('entry', 300);
}

/** The entry that the request is about. A form names the entry's time of creation too, since a name can pass to another. */
export async function findEntry<Stored extends Entry>(
  db: Queryable,
  { resource, noun }: EntryKind<Stored>,
  context: ConsoleContext,
): Promise<Stored> {
  const entry = await resource.show(db, entryOf(context));
  const shown = context.pageRequest.params.get('created');
  if (shown !== undefined && shown !== creationOf(entry))
    throw new ConflictError(`This ${noun} was deleted, and another has the name now. Nothing was changed.`);
  return entry;
}

/** Every page of the console goes through here, so none can forget the role or the form's token. */
export function forAdministrators(dependencies: Dependencies, pages: ConsolePage[]): Page[] {
  const shownAt = new Map(pages.flatMap((page) => (page.method === 'GET' ? [[page.path, page.handle] as const] : [])));
  return pages.map((page) => guarded(dependencies, page, shownAt.get(page.path)));
}

function guarded({ issuer, forms, signInFlow }: Dependencies, page: ConsolePage, showForm: Show | undefined): Page {
  const { method, path } = page;
  const section = /^\/[\w-]+/.exec(path)?.[0] ?? '';

  function requires(pageRequest: PageRequest): Promise<SignedIn | Detour> {
    const query = [...pageRequest.params.toSearchParams()].filter(
      ([name]) => method === 'GET' || SUBJECT_PARAMS.includes(name),
    );
    const next = inConsole(path, Object.fromEntries(query));
    return ifAdmitted(signInFlow.requireUser(pageRequest, { next }), (signedIn) => {
      const { username, roles } = signedIn.user.definition;
      if (roles.includes(ADMIN_ROLE)) return signedIn;
      return new Detour(notAnAdministratorView(username, signInFlow.toSignIn({ next, fresh: true }).location));
    });
  }

  const answerWith =
    <Reply>(handle: (context: ConsoleContext) => Awaitable<Reply>) =>
    async (pageRequest: PageRequest, { user }: SignedIn, formState: FormState): Promise<Reply | View> => {
      const context: ConsoleContext = {
        issuer,
        pageRequest,
        values: formState.values(),
        user,
        actor: actorOf(pageRequest, user),
        formState,
        reviewed: (options) => ({ review: operatorReview(options, formState.isConfirmed) }),
        show: (view) => inLayout(section, user.definition.username, view),
      };
      try {
        return await handle(context);
      } catch (error) {
        return context.show({ title: 'That did not work', failure: asFormError(error) });
      }
    };

  const common = { path: inConsole(path), requires };
  if (page.method === 'GET') return readOnlyPage(forms, { ...common, show: answerWith(page.handle) });
  return formAction(forms, {
    ...common,
    repeatable: page.repeatable,
    alreadySent: { advice: ALREADY_SENT, continueTo: inConsole(section) },
    showIfGenuine: showForm && answerWith(showForm),
    submit: answerWith(page.handle),
  });
}
