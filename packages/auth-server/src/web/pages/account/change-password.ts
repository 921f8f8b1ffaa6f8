import { html } from '@keyturn/shared/service';
import { hashPassword } from '../../../identity/passwords/hashing.js';
import type { CheckPassword } from '../../../identity/passwords/sign-in.js';
import { setPassword } from '../../../model/manage/users.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import type { User } from '../../../model/users/store.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { type Forms, STALE_FORM } from '../forms.js';
import { asTryLaterError, type FormError, field, formError, formView, hiddenUsernameField } from '../layout/parts.js';
import type { Page, PageReply, PageRequest, View } from '../page.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import { backToAccount } from './actions.js';
import { newPasswordFields, readNewPassword } from './new-password.js';

type Dependencies = { installation: Installation; forms: Forms; signInFlow: SignInFlow; checkPassword: CheckPassword };

export function changePasswordPages({ installation, forms, signInFlow, checkPassword }: Dependencies): Page[] {
  function view(pageRequest: PageRequest, user: User, failure?: FormError): View {
    const isFirst = user.passwordHash === null;
    const content = html`${hiddenUsernameField(user.definition.username)}
      ${!isFirst && field({ label: 'Current password', name: 'password', type: 'password', autocomplete: 'current-password', focus: true })}
      ${newPasswordFields(isFirst)}
      <div class="choices"><a class="button quiet" href="${forms.url(PATHS.account)}">Cancel</a><button>${isFirst ? 'Set password' : 'Change'}</button></div>`;
    const form = forms.render(pageRequest, { action: PATHS.changePassword, user }, content);
    return formView(
      isFirst ? 'Set a password' : 'Change your password',
      'This signs you out of other browsers and of all apps.',
      failure,
      form,
    );
  }

  async function change(pageRequest: PageRequest, { user, session }: SignedIn): Promise<PageReply> {
    if (!forms.isGenuine(pageRequest, user)) return view(pageRequest, user, formError(STALE_FORM, 403));
    const password = await readNewPassword(pageRequest, user);
    if (typeof password !== 'string') return view(pageRequest, user, password);
    const attempt = {
      username: user.definition.username,
      password: pageRequest.params.get('password') ?? '',
      address: pageRequest.address(),
      channel: 'browser',
    };
    const checked = user.passwordHash === null ? user : await checkPassword(attempt).catch(asTryLaterError);
    if (checked !== undefined && 'message' in checked) return view(pageRequest, user, checked);
    if (checked?.id !== user.id) return view(pageRequest, user, formError('Your current password is wrong.'));

    const hash = await hashPassword(password);
    const changed = await makeChange(installation, actorOf(pageRequest, user), (each) =>
      setPassword(each, checked, hash),
    );
    if (changed === undefined) return { location: PATHS.account };
    await signInFlow.signIn(pageRequest, changed, session.authentication);
    return backToAccount('password');
  }

  const whenSignedIn =
    (step: (pageRequest: PageRequest, signedIn: SignedIn) => PageReply | Promise<PageReply>): Page['handle'] =>
    async (pageRequest) => {
      const signedIn = await signInFlow.pass(pageRequest, { next: PATHS.changePassword });
      if ('location' in signedIn) return signedIn;
      if (signedIn.user.outside) return { location: PATHS.account };
      // With no password to ask for, a recent sign-in stands in.
      if (signedIn.user.passwordHash === null && signedIn.session.authentication.at < signInFlow.recently)
        return signInFlow.toSignIn({ next: PATHS.changePassword, fresh: true });
      return step(pageRequest, signedIn);
    };

  return [
    // Where password managers look (W3C, A Well-Known URL for Changing Passwords).
    { method: 'GET', path: '/.well-known/change-password', handle: () => ({ location: PATHS.changePassword }) },
    {
      method: 'GET',
      path: PATHS.changePassword,
      handle: whenSignedIn((pageRequest, { user }) => view(pageRequest, user)),
    },
    { method: 'POST', path: PATHS.changePassword, handle: whenSignedIn(change) },
  ];
}
