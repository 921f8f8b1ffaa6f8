import type { Reader } from '@keyturn/shared/service';
import { confirmAddress } from '../../../identity/mail/own-address.js';
import type { PasskeyCeremonies } from '../../../identity/passkeys/ceremonies.js';
import { hashPassword } from '../../../identity/passwords/hashing.js';
import { addPasskey } from '../../../identity/second-factor/passkeys.js';
import { setPassword } from '../../../model/manage/users.js';
import { withPasskey } from '../../../model/sessions/authentication.js';
import { browserName } from '../../../model/sessions/browser-name.js';
import { findLink, type Link } from '../../../model/users/links.js';
import { lockUserById, type User } from '../../../model/users/store.js';
import { type Change, type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import { Detour, type FormError, type FormState, type PageReply, type PageRequest, type View } from '../page.js';
import { answerOf, passkeyError } from '../passkey-form.js';
import { CODES_SHOWN_ONCE, recoveryCodesView } from '../recovery-codes.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import { backToAccount } from './actions.js';
import { spentLinkView } from './link-views.js';
import { readNewPassword } from './new-password.js';
import { invitationView } from './password-views.js';

type Dependencies = {
  installation: Installation;
  forms: Forms;
  signInFlow: SignInFlow;
  passkeys: PasskeyCeremonies | undefined;
};

/** Nobody is signed in yet. */
type Invitation = { user: undefined; invited: User };

const WELCOME = backToAccount('invitation').location;

export function invitationPages({ installation, forms, signInFlow, passkeys }: Dependencies): Page[] {
  /** The link signs its user in, so it stops working once they have a second factor. */
  async function find(db: Reader, { params }: PageRequest): Promise<Link | undefined> {
    const link = await findLink(db, installation, ['invitation'], params.get('token') ?? '');
    return link?.user.hasSecondFactor ? undefined : link;
  }

  async function show({ params }: PageRequest, { invited }: Invitation, formState: FormState): Promise<View> {
    const ceremony = await passkeys?.beginRegistration(invited, true);
    return invitationView(formState, { invited, token: params.get('token'), ceremony });
  }

  /** Replaces or removes any password that the user had, since someone else may know it. Yields nothing if the link is spent. */
  function accept<T extends object>(
    pageRequest: PageRequest,
    invited: User,
    hash: string | null,
    more: (change: Change, user: User) => Promise<T>,
  ): Promise<(T & { user: User }) | undefined> {
    return makeChange(installation, actorOf(pageRequest, invited), async (change) => {
      const link = await find(change.tx, pageRequest);
      const changed = link && (await setPassword(change, link.user, hash));
      if (link === undefined || changed === undefined) return undefined;
      const result = await more(change, changed);
      await confirmAddress(change, link);
      return { ...result, user: (await lockUserById(change.tx, invited.id)) ?? changed };
    });
  }

  async function acceptWithPasskey(
    pageRequest: PageRequest,
    user: User,
    ceremonies: PasskeyCeremonies,
  ): Promise<PageReply | FormError> {
    const made = await ceremonies.finishRegistration(user, true, answerOf(pageRequest));
    if ('reason' in made) return passkeyError(made);
    const name = browserName(pageRequest.headers['user-agent'] ?? '');
    const done = await accept(pageRequest, user, null, (change, locked) =>
      addPasskey(change, locked, { ...made, name }),
    );
    if (done === undefined) return spentLinkView('invitation');
    await signInFlow.signIn(
      pageRequest,
      done.user,
      withPasskey({ at: installation.clock(), methods: [] }, done.passkey),
    );
    return recoveryCodesView(done.user, done.codes ?? [], WELCOME);
  }

  async function acceptWithPassword(pageRequest: PageRequest, user: User): Promise<PageReply | FormError> {
    const password = readNewPassword(pageRequest, user);
    if (typeof password !== 'string') return password;
    const done = await accept(pageRequest, user, await hashPassword(password), async () => ({}));
    if (done === undefined) return spentLinkView('invitation');
    await signInFlow.signIn(pageRequest, done.user, { at: installation.clock(), methods: ['pwd'] });
    return { location: WELCOME };
  }

  async function requires(pageRequest: PageRequest): Promise<Invitation | Detour> {
    const link = await find(installation.db, pageRequest);
    return link ? { user: undefined, invited: link.user } : new Detour(spentLinkView('invitation'));
  }

  return formPage(forms, {
    path: PATHS.invitation,
    alreadySent: CODES_SHOWN_ONCE,
    requires,
    show,
    submit: (pageRequest, { invited }) =>
      passkeys && pageRequest.params.has('challenge')
        ? acceptWithPasskey(pageRequest, invited, passkeys)
        : acceptWithPassword(pageRequest, invited),
  });
}
