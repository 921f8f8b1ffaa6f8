import { hashPassword } from '../../../identity/passwords/hashing.js';
import type { CheckPassword } from '../../../identity/passwords/sign-in.js';
import { setPassword } from '../../../model/manage/users.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
  asTryLaterError,
  Detour,
  type FormError,
  formError,
  ifAdmitted,
  type PageReply,
  type PageRequest,
} from '../page.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import { backToAccount } from './actions.js';
import { readNewPassword } from './new-password.js';
import { changePasswordView } from './password-views.js';

type Dependencies = { installation: Installation; forms: Forms; signInFlow: SignInFlow; checkPassword: CheckPassword };

export function changePasswordPages({ installation, forms, signInFlow, checkPassword }: Dependencies): Page[] {
  async function submit(pageRequest: PageRequest, { user, session }: SignedIn): Promise<PageReply | FormError> {
    const password = readNewPassword(pageRequest, user);
    if (typeof password !== 'string') return password;
    const attempt = {
      username: user.definition.username,
      password: pageRequest.params.get('password') ?? '',
      address: pageRequest.address(),
      channel: 'browser',
    };
    const checked = user.passwordHash === null ? user : await checkPassword(attempt).catch(asTryLaterError);
    if (checked !== undefined && 'message' in checked) return checked;
    if (checked?.id !== user.id) return formError('Your current password is wrong.');

    const hash = await hashPassword(password);
    const changed = await makeChange(installation, actorOf(pageRequest, user), (each) =>
      setPassword(each, checked, hash),
    );
    if (changed === undefined) return { location: PATHS.account };
    await signInFlow.signIn(pageRequest, changed, session.authentication);
    return backToAccount('password');
  }

  function requires(pageRequest: PageRequest): Promise<SignedIn | Detour> {
    return ifAdmitted(signInFlow.requireUser(pageRequest, { next: PATHS.changePassword }), (signedIn) => {
      if (signedIn.user.outside) return new Detour({ location: PATHS.account });
      // With no password to ask for, a recent sign-in stands in for it.
      if (signedIn.user.passwordHash === null && signedIn.session.authentication.at < signInFlow.recently)
        return signInFlow.signInStep({ next: PATHS.changePassword, fresh: true, notice: 'not-recent' });
      return signedIn;
    });
  }

  return [
    // Where password managers look (W3C, A Well-Known URL for Changing Passwords).
    { method: 'GET', path: '/.well-known/change-password', handle: () => ({ location: PATHS.changePassword }) },
    ...formPage(forms, {
      path: PATHS.changePassword,
      requires,
      show: (_, { user }, formState) => changePasswordView(formState, user),
      submit,
    }),
  ];
}
