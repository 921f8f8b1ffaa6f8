import type { Reader } from '@keyturn/shared/service';
import { confirmAddress, mailAddressLink } from '../../../identity/mail/own-address.js';
import type { Replica } from '../../../model/replica/replica.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import { findLink, type Link } from '../../../model/users/links.js';
import type { User } from '../../../model/users/store.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { isMailbox } from '../../../platform/settings/mail.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
  asTryLaterError,
  Detour,
  type FormError,
  type FormState,
  formError,
  ifAdmitted,
  type PageReply,
  type PageRequest,
  type View,
  withQuery,
} from '../page.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import { backToAccount } from './actions.js';
import { addressTakenView, changeEmailView, confirmEmailView, othersLinkView } from './email-views.js';
import { spentLinkView } from './link-views.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; signInFlow: SignInFlow };

/** Verifying and changing a user's own address. */
export function emailPages(dependencies: Dependencies): Page[] {
  return [...askForLinkPages(dependencies), ...openLinkPages(dependencies)];
}

function askForLinkPages({ installation, replica, forms, signInFlow }: Dependencies): Page[] {
  const typedIn = ({ params }: PageRequest): string => params.get('email')?.trim().normalize() ?? '';

  function requires(pageRequest: PageRequest): Promise<SignedIn | Detour> {
    // Whoever has the address can reset the password.
    const requirement = { next: PATHS.changeEmail, signedInSince: signInFlow.recently, fresh: true };
    return ifAdmitted(signInFlow.requireUser(pageRequest, requirement), (signedIn) =>
      signedIn.user.outside || !replica.policy.sendsMail ? new Detour({ location: PATHS.account }) : signedIn,
    );
  }

  function show(pageRequest: PageRequest, { user }: SignedIn, formState: FormState): View {
    return changeEmailView(formState, formState.failure ? typedIn(pageRequest) : (user.definition.email ?? ''));
  }

  async function submit(pageRequest: PageRequest, { user }: SignedIn): Promise<PageReply | FormError> {
    const email = typedIn(pageRequest);
    if (!isMailbox(email)) return formError('Enter one e-mail address, such as name@example.com.');
    const failure = await mailAddressLink(installation, actorOf(pageRequest, user), user, email).catch(asTryLaterError);
    return failure || backToAccount('email-sent');
  }

  return formPage(forms, { path: PATHS.changeEmail, requires, show, submit });
}

function openLinkPages({ installation, forms, signInFlow }: Dependencies): Page[] {
  type OpenedLink = { user: User; link: Link; token: string };
  const find = (db: Reader, token: string): Promise<Link | undefined> => findLink(db, installation, ['email'], token);

  /** The link's own user must be signed in, or a stranger's click would give someone else that stranger's address. */
  async function requires(pageRequest: PageRequest): Promise<OpenedLink | Detour> {
    const token = pageRequest.params.get('token') ?? '';
    const link = await find(installation.db, token);
    if (link === undefined) return new Detour(spentLinkView('email'));
    const { username } = link.user.definition;
    const requirement = { next: withQuery(PATHS.confirmEmail, { token }), loginHint: username };
    return ifAdmitted(signInFlow.requireUser(pageRequest, requirement), ({ user }) => {
      if (user.id === link.user.id) return { user, link, token };
      const otherAccount = signInFlow.toSignIn({ ...requirement, fresh: true }).location;
      return new Detour(othersLinkView(user, link.user, otherAccount));
    });
  }

  function show(_: PageRequest, { user, link, token }: OpenedLink, formState: FormState): View {
    return confirmEmailView(formState, user, link.email ?? '', token);
  }

  async function submit(pageRequest: PageRequest, { user, token }: OpenedLink): Promise<PageReply> {
    const isConfirmed = await makeChange(installation, actorOf(pageRequest, user), async (change) => {
      const current = await find(change.tx, token);
      return current && confirmAddress(change, current);
    });
    if (isConfirmed === undefined) return spentLinkView('email');
    return isConfirmed ? backToAccount('email') : addressTakenView();
  }

  return formPage(forms, { path: PATHS.confirmEmail, requires, show, submit });
}
