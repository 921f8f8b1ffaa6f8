// The pages on which users change their own account. The account page itself is in overview-view.tsx.

import type { VNode } from 'preact';
import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import type { Client } from '../../../model/clients/catalog.js';
import { MIN_PASSWORD_LENGTH } from '../../../model/users/definition.js';
import { MAX_PASSKEY_NAME_LENGTH, type Passkey } from '../../../model/users/passkeys.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import type { Interruption } from '../authorization-flow.js';
import { WayToApp } from '../authorize-views.js';
import {
  Button,
  ButtonLink,
  ConfirmationForm,
  Field,
  Form,
  formView,
  Link,
  messageView,
  Name,
  SubmitOrCancel,
} from '../layout/components.js';
import { type Content, type FormState, type View, withQuery } from '../page.js';
import { PasskeyControls, PasskeysNeedScript, withPasskeyScript } from '../passkey-form.js';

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

const AFTER_SPENT_LINK = {
  invitation: 'If you have accepted the invitation, sign in. Otherwise ask your administrator for a new one.',
  password:
    'If you have set your password, sign in. Otherwise get a new password reset link, under "Forgot password?" on the sign-in page.',
  email: 'You can ask for a new one on your account page.',
};

export function spentLinkView(purpose: keyof typeof AFTER_SPENT_LINK): View {
  const view = messageView(
    'This link no longer works',
    `It has expired, was already used, or a newer one has replaced it. ${AFTER_SPENT_LINK[purpose]}`,
    <ButtonLink to={PATHS.signIn}>Sign in</ButtonLink>,
  );
  return { ...view, status: 400 };
}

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

type NewPasskey = { user: User; name: string; next: string; ceremony: Ceremony };

export function addPasskeyView(formState: FormState, { user, name, next, ceremony }: NewPasskey): View {
  const [use, effect] = user.outside
    ? [
        'It confirms that it is you with your fingerprint, face, PIN or security key.',
        'From then on you need it at every sign-in.',
      ]
    : [
        'It signs you in with your fingerprint, face, PIN or security key.',
        'From then on your password alone is no longer enough.',
      ];
  const view = formView(
    'Add a passkey',
    user.hasSecondFactor ? use : `${use} ${effect} Adding it signs you out of other browsers and of all apps.`,
    formState.failure,
    <>
      <Form state={formState} action={PATHS.addPasskey} hidden={{ next }}>
        <PasskeyControls ceremony={ceremony} page={withQuery(PATHS.addPasskey, { next })}>
          <PasskeyNameField value={name} />
          <Button>Create a passkey</Button>
        </PasskeyControls>
      </Form>
      <PasskeysNeedScript />
      <p class="aside">
        <Link to={next}>Cancel</Link>
      </p>
    </>,
  );
  return withPasskeyScript(view);
}

export function renamePasskeyView(
  formState: FormState,
  action: string,
  { id, name }: Pick<Passkey, 'id' | 'name'>,
): View {
  return formView(
    'Rename a passkey',
    'Only you and your administrators see the name.',
    formState.failure,
    <Form state={formState} action={action} hidden={{ id }}>
      <PasskeyNameField value={name} />
      <SubmitOrCancel label="Rename" cancelTo={PATHS.account} />
    </Form>,
  );
}

function PasskeyNameField({ value }: { value: string }): VNode {
  return (
    <Field
      label="Name"
      name="name"
      autocomplete="off"
      value={value}
      hint='Something that tells it from your others, such as "Work laptop".'
      maxLength={MAX_PASSKEY_NAME_LENGTH}
    />
  );
}

/** What a user is asked before a change that cannot be undone. `yes` is the button's label. */
export type Question = { title: string; effect: Content; yes: string; isLastFactor?: boolean };

export function effectsOf({ isLastFactor }: Question): string[] {
  return isLastFactor ? ['last-factor'] : [];
}

export function questionView(formState: FormState, action: string, question: Question): View {
  const { title, effect, yes } = question;
  return messageView(
    title,
    effect,
    <ConfirmationForm state={formState} action={action} effects={effectsOf(question)}>
      <SubmitOrCancel label={yes} cancelTo={PATHS.account} />
    </ConfirmationForm>,
  );
}

const LAST_FACTOR_GOES =
  'Two-factor authentication is then off, your recovery codes stop working, and you are signed out everywhere else.';

export const RENEW_CODES_QUESTION: Question = {
  title: 'Get new recovery codes?',
  effect: 'The codes that you have now stop working. The new ones are shown only once.',
  yes: 'Get new codes',
};

export const REMOVE_PASSWORD_QUESTION: Question = {
  title: 'Remove your password?',
  effect:
    'You then sign in with a passkey, and you are signed out everywhere else. A recovery code will sign you in by itself, so keep yours safe.',
  yes: 'Remove password',
};

export function turnOffAppQuestion({ isLastFactor }: { isLastFactor: boolean }): Question {
  return {
    title: 'Turn off your authenticator app?',
    effect: isLastFactor
      ? LAST_FACTOR_GOES
      : 'Its codes stop working, and you are signed out everywhere else. Your passkeys and recovery codes stay.',
    yes: 'Turn off',
    isLastFactor,
  };
}

export function removePasskeyQuestion({
  passkey,
  isLastFactor,
}: {
  passkey: Passkey;
  isLastFactor: boolean;
}): Question {
  return {
    title: 'Remove this passkey?',
    effect: (
      <>
        <Name>{passkey.name}</Name> stops working here, and the sign-ins that it made end.{' '}
        {isLastFactor && LAST_FACTOR_GOES}
      </>
    ),
    yes: 'Remove',
    isLastFactor,
  };
}
