import { html } from '@keyturn/shared/service';
import { requestPasswordReset } from '../../../identity/mail/password-reset.js';
import type { Replica } from '../../../model/replica/replica.js';
import { MAX_USERNAME_LENGTH } from '../../../model/users/definition.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import type { Brand } from '../../../platform/settings/brand.js';
import { type Forms, STALE_FORM } from '../forms.js';
import { asTryLaterError, type FormError, field, formError, formView, messageView, named } from '../layout/parts.js';
import { type Page, type PageRequest, type View, withQuery } from '../page.js';
import { nextOf } from '../sign-in-flow.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; brand: Brand };

const TITLE = 'Forgot your password?';

export function forgotPasswordPages({ installation, replica, forms, brand }: Dependencies): Page[] {
  async function handle(pageRequest: PageRequest, isAnswer: boolean): Promise<View> {
    const hidden = { next: nextOf(pageRequest), client: pageRequest.params.get('client') };
    const hasProviders = replica.providers.directories.length + replica.providers.outsideProviders.length > 0;
    const ending = html`${hasProviders && html`<p class="aside">If you sign in with your organisation's account or another provider's, reset your password there.</p>`}
      <p class="aside"><a href="${forms.url(withQuery(PATHS.signIn, hidden))}">Back to sign in</a></p>`;
    if (!replica.policy.sendsMail) {
      const advice = html`Ask the administrator of ${named(brand.name)}, who gave you your account, for a password reset link.`;
      return messageView(TITLE, advice, ending);
    }

    const ask = (failure?: FormError): View => {
      const input = field({
        label: 'User name or e-mail address',
        name: 'username',
        autocomplete: 'username',
        focus: true,
      });
      const form = forms.render(
        pageRequest,
        { action: PATHS.forgotPassword, hidden },
        html`${input}<button>Send link</button>`,
      );
      return formView(TITLE, 'We will mail you a link to choose a new one.', failure, html`${form}${ending}`);
    };
    if (!isAnswer) return ask();
    if (!forms.isGenuine(pageRequest)) return ask(formError(STALE_FORM, 403));
    const name = pageRequest.params.get('username', 4 * MAX_USERNAME_LENGTH)?.trim();
    if (!name) return ask(formError('Enter your user name or your e-mail address.'));
    const request = { name, next: hidden.next, address: pageRequest.address() };
    const failure = await requestPasswordReset(installation, request).catch(asTryLaterError);
    if (failure) return ask(failure);
    return messageView(
      'Check your mail',
      'If that account exists and has a verified address, a link is on its way. Open it in this browser to go on where you left off. If nothing comes, look in your spam folder, then ask your administrator.',
      ending,
    );
  }

  return [
    { method: 'GET', path: PATHS.forgotPassword, handle: (pageRequest) => handle(pageRequest, false) },
    { method: 'POST', path: PATHS.forgotPassword, handle: (pageRequest) => handle(pageRequest, true) },
  ];
}
