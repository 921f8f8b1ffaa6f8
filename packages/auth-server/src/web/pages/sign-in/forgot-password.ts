import { requestPasswordReset } from '../../../identity/mail/password-reset.js';
import type { Replica } from '../../../model/replica/replica.js';
import { MAX_USERNAME_LENGTH } from '../../../model/users/definition.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import type { Brand } from '../../../platform/settings/brand.js';
import { AuthorizationFlows } from '../authorization-flow.js';
import { anyone, formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
  asTryLaterError,
  Detour,
  type FormError,
  type FormState,
  formError,
  type PageReply,
  type PageRequest,
  type View,
  withQuery,
} from '../page.js';
import { nextOf } from '../sign-in-flow.js';
import {
  askAdministratorView,
  checkMailView,
  type ForgotPassword,
  forgotPasswordView,
} from './forgot-password-views.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; brand: Brand };

export function forgotPasswordPages({ installation, replica, forms, brand }: Dependencies): Page[] {
  const flows = new AuthorizationFlows(installation);

  function pageOf(pageRequest: PageRequest): ForgotPassword {
    const { directories, outsideProviders } = replica.providers;
    return {
      query: { next: nextOf(pageRequest), client: pageRequest.params.get('client') },
      hasProviders: directories.length + outsideProviders.length > 0,
    };
  }

  function requires(pageRequest: PageRequest): { user: undefined } | Detour {
    return replica.policy.sendsMail ? anyone() : new Detour(askAdministratorView(brand.name, pageOf(pageRequest)));
  }

  function show(pageRequest: PageRequest, _: unknown, formState: FormState): View {
    const page = pageOf(pageRequest);
    return pageRequest.params.has('sent') && !formState.failure
      ? checkMailView(page)
      : forgotPasswordView(formState, page);
  }

  async function submit(pageRequest: PageRequest): Promise<PageReply | FormError> {
    const name = pageRequest.params.get('username', 4 * MAX_USERNAME_LENGTH)?.trim();
    if (!name) return formError('Enter your user name or your e-mail address.');
    const { query } = pageOf(pageRequest);
    const request = { name, next: flows.tieToBrowser(pageRequest, query.next), address: pageRequest.address() };
    const failure = await requestPasswordReset(installation, request).catch(asTryLaterError);
    // A reload of the reply must not mail a second link, which would end the first.
    return failure || { location: withQuery(PATHS.forgotPassword, { ...query, sent: 'yes' }) };
  }

  return formPage(forms, { path: PATHS.forgotPassword, repeatable: true, requires, show, submit });
}
