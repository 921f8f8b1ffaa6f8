import type { VNode } from 'preact';
import { PATHS } from '../../../platform/paths.js';
import { Button, Field, Form, formView, messageView, Name } from '../layout/components.js';
import type { FormState, View } from '../page.js';
import { BackToSignIn, type SignInQuery } from './components.js';
import { NAME_FIELD } from './first-factor-views.js';

export type ForgotPassword = { query: SignInQuery; hasProviders: boolean };

export function forgotPasswordView(formState: FormState, page: ForgotPassword): View {
  return formView(
    'Forgot your password?',
    'We will mail you a link to choose a new one.',
    formState.failure,
    <>
      <Form state={formState} action={PATHS.forgotPassword} hidden={page.query}>
        <Field {...NAME_FIELD} focus />
        <Button>Send link</Button>
      </Form>
      <ForgotPasswordFooter {...page} />
    </>,
  );
}

/** For a server that sends no mail. */
export function askAdministratorView(brandName: string, page: ForgotPassword): View {
  return messageView(
    'Forgot your password?',
    <>
      Ask the administrator of <Name>{brandName}</Name>, who gave you your account, for a password reset link.
    </>,
    <ForgotPasswordFooter {...page} />,
  );
}

export function checkMailView(page: ForgotPassword): View {
  return messageView(
    'Check your mail',
    'If that account exists and has a verified address, a link is on its way. Open it in this browser to go on where you left off. If nothing comes, look in your spam folder, then ask your administrator.',
    <ForgotPasswordFooter {...page} />,
  );
}

function ForgotPasswordFooter({ query, hasProviders }: ForgotPassword): VNode {
  return (
    <>
      {hasProviders && (
        <p class="aside">
          If you sign in with your organisation's account or another provider's, reset your password there.
        </p>
      )}
      <BackToSignIn query={query} />
    </>
  );
}
