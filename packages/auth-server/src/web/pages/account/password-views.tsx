import type { VNode } from 'preact';
import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import type { Client } from '../../../model/clients/catalog.js';
import { MIN_PASSWORD_LENGTH } from '../../../model/users/definition.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import type { Interruption } from '../authorization-flow.js';
import { WayToApp } from '../authorize-views.js';
import { Button, ButtonLink, Field, Form, formView, messageView, Name, SubmitOrCancel } from '../layout/components.js';
import { type FormState, type View, withQuery } from '../page.js';
import { PasskeyControls, withPasskeyScript } from '../passkey-form.js';

export function changePasswordView(formState: FormState, user: User): View {
  const isFirst = user.passwordHash === null;
  return formView(
    isFirst ? 'Set a password' : 'Change your password',
    'This signs you out of other browsers and of all apps.',
    formState.failure,
    <Form state={formState} action={PATHS.changePassword}>
      <HiddenUsername user={user} />
      {!isFirst && (
        <Field label="Current password" name="password" type="password" autocomplete="current-password" focus />
      )}
      <NewPasswordFields focus={isFirst} />
      <SubmitOrCancel label={isFirst ? 'Set password' : 'Change'} cancelTo={PATHS.account} />
    </Form>,
  );
}

export function choosePasswordView(formState: FormState, user: User, token: string): View {
  return formView(
    'Choose a password',
    <>
      for <Name>{user.definition.username}</Name>
    </>,
    formState.failure,
    <Form state={formState} action={PATHS.setPassword} hidden={{ token }}>
      <HiddenUsername user={user} />
      <NewPasswordFields focus />
      <Button>Set password</Button>
    </Form>,
  );
}

export function passwordSetView({ definition }: User): View {
  return messageView(
    'Your password is set',
    'You can sign in with it now.',
    <ButtonLink to={withQuery(PATHS.signIn, { hint: definition.username })}>Sign in</ButtonLink>,
  );
}

const INTERRUPTIONS: Record<Interruption['cause'], string> = {
  expired: 'The sign-in that you had begun was open for too long. Go back to the app, and start again there.',
  'other browser': 'Your sign-in began in another browser. Go back there and sign in with your new password.',
};

/** For a reset that began in an app's sign-in, which cannot go on. */
export function passwordSetMidwayView({ cause, request }: Interruption, client: Client | undefined): View {
  return messageView('Your password is set', INTERRUPTIONS[cause], <WayToApp client={client} request={request} />);
}

type Invitation = { invited: User; token: string | undefined; ceremony: Ceremony | undefined };

export function invitationView(formState: FormState, { invited, token, ceremony }: Invitation): View {
  const view = formView(
    'Welcome',
    <>
      Choose how you sign in as <Name>{invited.definition.username}</Name>.
    </>,
    formState.failure,
    <>
      {ceremony && (
        <Form state={formState} action={PATHS.invitation} hidden={{ token }}>
          <PasskeyControls ceremony={ceremony} page={withQuery(PATHS.invitation, { token })}>
            <Button>Create a passkey</Button>
            <p>
              <small>You then sign in with your fingerprint, face or PIN, and have no password to remember.</small>
            </p>
            <p class="or">or choose a password</p>
          </PasskeyControls>
        </Form>
      )}
      <Form state={formState} action={PATHS.invitation} hidden={{ token }}>
        <HiddenUsername user={invited} />
        <NewPasswordFields focus={!ceremony} />
        <Button quiet={Boolean(ceremony)}>Set password</Button>
      </Form>
    </>,
  );
  return ceremony ? withPasskeyScript(view) : view;
}

/** Tells a password manager whose password a form is about. */
function HiddenUsername({ user }: { user: User }): VNode {
  return <input type="text" name="username" autocomplete="username" value={user.definition.username} readonly hidden />;
}

function NewPasswordFields({ focus }: { focus: boolean }): VNode {
  const common = { type: 'password', autocomplete: 'new-password', minLength: MIN_PASSWORD_LENGTH } as const;
  const hint = `At least ${MIN_PASSWORD_LENGTH} characters.`;
  return (
    <>
      <Field {...common} label="New password" name="new_password" hint={hint} focus={focus} />
      <Field {...common} label="Repeat it" name="repeated" />
    </>
  );
}
