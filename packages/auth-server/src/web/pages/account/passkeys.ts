import type { PasskeyCeremonies } from '../../../identity/passkeys/ceremonies.js';
import { addOwnPasskey } from '../../../identity/second-factor/own-changes.js';
import { isMultiFactor, withPasskey } from '../../../model/sessions/authentication.js';
import { browserName } from '../../../model/sessions/browser-name.js';
import { type SignedIn, TIME_TO_FINISH_MS } from '../../../model/sessions/lifecycle.js';
import {
  MAX_PASSKEY_NAME_LENGTH,
  type Passkey,
  passkeysOfUsers,
  renamePasskey,
} from '../../../model/users/passkeys.js';
import type { User } from '../../../model/users/store.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { lineOfText } from '../../../platform/input/fields.js';
import { PATHS } from '../../../platform/paths.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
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
import { answerOf, passkeyError } from '../passkey-form.js';
import { CODES_SHOWN_ONCE, recoveryCodesView } from '../recovery-codes.js';
import { actorOf, nextOf, type SignInFlow } from '../sign-in-flow.js';
import { ACTIONS, backToAccount } from './actions.js';
import { addPasskeyView, renamePasskeyView } from './passkey-views.js';

type Dependencies = { installation: Installation; forms: Forms; signInFlow: SignInFlow };

const nameField = lineOfText(MAX_PASSKEY_NAME_LENGTH);
const BAD_NAME = formError(`Give the passkey a name of at most ${MAX_PASSKEY_NAME_LENGTH} characters, on one line.`);

export function addPasskeyPages(
  { installation, forms, signInFlow }: Dependencies,
  passkeys: PasskeyCeremonies,
): Page[] {
  async function show(pageRequest: PageRequest, { user }: SignedIn, formState: FormState): Promise<View> {
    const name = pageRequest.params.get('name') ?? browserName(pageRequest.headers['user-agent'] ?? '');
    const ceremony = await passkeys.beginRegistration(user, false);
    return addPasskeyView(formState, { user, name, next: nextOf(pageRequest), ceremony });
  }

  function requires(pageRequest: PageRequest, graceMs: number): Promise<SignedIn | Detour> {
    const here = withQuery(PATHS.addPasskey, { next: nextOf(pageRequest) });
    return signInFlow.requireUserToAddFactor(pageRequest, here, signInFlow.recently - graceMs);
  }

  async function submit(pageRequest: PageRequest, signedIn: SignedIn): Promise<PageReply | FormError> {
    const next = nextOf(pageRequest);
    const made = await passkeys.finishRegistration(signedIn.user, false, answerOf(pageRequest));
    if ('reason' in made) return passkeyError(made);
    // The device has the passkey by now, so a bad name must not make the server refuse it.
    const name = nameField.safeParse(pageRequest.params.get('name')).data ?? 'Passkey';
    const { user, passkey, codes } = await makeChange(installation, actorOf(pageRequest, signedIn.user), (change) =>
      addOwnPasskey(change, signedIn, { ...made, name }),
    );
    const { authentication } = signedIn.session;
    if (!isMultiFactor(authentication))
      await signInFlow.signIn(pageRequest, user, withPasskey(authentication, passkey));
    const location = next === PATHS.account ? backToAccount('passkey').location : next;
    return codes ? recoveryCodesView(user, codes, location) : { location };
  }

  return formPage(forms, {
    path: PATHS.addPasskey,
    alreadySent: CODES_SHOWN_ONCE,
    requires,
    timeToFinishMs: TIME_TO_FINISH_MS,
    show,
    submit,
  });
}

export function renamePasskeyPages({ installation: { db }, forms, signInFlow }: Dependencies): Page[] {
  type Renaming = { user: User; passkey: Passkey };

  function requires(pageRequest: PageRequest): Promise<Renaming | Detour> {
    const next = withQuery(ACTIONS.renamePasskey, { id: pageRequest.params.get('id') });
    return ifAdmitted(signInFlow.requireUser(pageRequest, { next }), async ({ user }) => {
      const passkey = (await passkeysOfUsers(db, [user.id])).find(({ id }) => id === pageRequest.params.get('id'));
      return passkey ? { user, passkey } : new Detour({ location: PATHS.account });
    });
  }

  function show({ params }: PageRequest, { passkey }: Renaming, formState: FormState): View {
    return renamePasskeyView(formState, ACTIONS.renamePasskey, {
      ...passkey,
      name: params.get('name') ?? passkey.name,
    });
  }

  async function submit({ params }: PageRequest, { user, passkey }: Renaming): Promise<PageReply | FormError> {
    const name = nameField.safeParse(params.get('name')).data;
    if (name === undefined) return BAD_NAME;
    await renamePasskey(db, user.id, passkey.id, name);
    return { location: PATHS.account };
  }

  return formPage(forms, {
    path: ACTIONS.renamePasskey,
    requires,
    version: ({ passkey }) => passkey.name,
    show,
    submit,
  });
}
