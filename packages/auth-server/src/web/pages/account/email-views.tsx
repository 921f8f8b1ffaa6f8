import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import { Button, ButtonLink, Field, Form, formView, messageView, Name, SubmitOrCancel } from '../layout/components.js';
import type { FormState, View } from '../page.js';

export function changeEmailView(formState: FormState, email: string): View {
  return formView(
    'Your e-mail address',
    'We will mail a link to it. Nothing changes until you have opened that.',
    formState.failure,
    <Form state={formState} action={PATHS.changeEmail}>
      <Field label="E-mail address" name="email" type="email" autocomplete="email" value={email} focus />
      <SubmitOrCancel label="Send link" cancelTo={PATHS.account} />
    </Form>,
  );
}

export function confirmEmailView(formState: FormState, user: User, email: string, token: string): View {
  return formView(
    'Confirm your address',
    <>
      <Name>{email}</Name> will be the address of <Name>{user.definition.username}</Name>.
    </>,
    formState.failure,
    <Form state={formState} action={PATHS.confirmEmail} hidden={{ token }}>
      <Button>Confirm</Button>
    </Form>,
  );
}

export function othersLinkView(user: User, owner: User, otherAccount: string): View {
  const view = messageView(
    'This link is for another account',
    <>
      You are signed in as <Name>{user.definition.username}</Name>, and it is for{' '}
      <Name>{owner.definition.username}</Name>.
    </>,
    <ButtonLink to={otherAccount}>Use another account</ButtonLink>,
  );
  return { ...view, status: 403 };
}

export function addressTakenView(): View {
  const view = messageView(
    'Another account has this address',
    'Use another address, or ask your administrator.',
    <ButtonLink to={PATHS.account}>Back to your account</ButtonLink>,
  );
  return { ...view, status: 409 };
}
