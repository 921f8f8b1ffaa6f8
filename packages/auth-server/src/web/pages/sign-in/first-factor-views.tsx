import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import type { Client } from '../../../model/clients/catalog.js';
import { displayName } from '../../../model/clients/definition.js';
import type { OutsideProvider } from '../../../model/providers/catalog.js';
import { labelOf } from '../../../model/providers/outside-definition.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import { Button, ButtonLink, Field, Form, formView, Link, messageView, Name, Notice } from '../layout/components.js';
import { type FormState, type View, withQuery } from '../page.js';
import { PasskeyControls, withPasskeyScript } from '../passkey-form.js';
import type { SignInNotice } from '../sign-in-flow.js';
import { BackToSignIn, OtherWays, RECOVERY_CODE_FIELD, type SignInQuery } from './components.js';

export const NAME_FIELD = { label: 'User name or e-mail address', name: 'username', autocomplete: 'username' };
const NOTICES = new Map<string | undefined, string>(
  Object.entries({
    'not-recent': 'This step needs a recent sign-in, so please sign in again.',
    'timed-out': 'Your sign-in was not finished in time, so please start again.',
    'form-unsent': 'You have to sign in again, so this time your form was not sent and nothing was changed.',
    'form-kept':
      'You have to sign in again, so nothing was changed. You then return to your form, as you left it but for passwords and codes.',
  } satisfies Record<SignInNotice, string>),
);

type SignIn = {
  query: SignInQuery;
  client: Client | undefined;
  username: string | undefined;
  notice: string | undefined;
  ceremony: Ceremony | undefined;
  providers: readonly OutsideProvider[];
  /** A user who has signed in in another tab. */
  signedIn: User | undefined;
};

export function signInView(formState: FormState, signIn: SignIn): View {
  const { query, client, username, ceremony, providers, signedIn } = signIn;
  const { next, fresh } = query;
  const notice = NOTICES.get(signIn.notice);
  const view = formView(
    'Sign in',
    client ? (
      <>
        to continue to <Name>{displayName(client.definition)}</Name>
      </>
    ) : (
      'to continue'
    ),
    formState.failure,
    <>
      {notice && !signedIn && <Notice>{notice}</Notice>}
      {signedIn && (
        <p class="notice">
          You are signed in already.{' '}
          <Link to={next}>
            Continue as <Name>{signedIn.definition.username}</Name>
          </Link>
        </p>
      )}
      <Form state={formState} action={PATHS.signIn} hidden={query}>
        <Field
          {...NAME_FIELD}
          autocomplete={ceremony ? 'username webauthn' : 'username'}
          value={username}
          focus={!username}
        />
        <Field
          label="Password"
          name="password"
          type="password"
          autocomplete="current-password"
          focus={Boolean(username)}
        />
        <Button>Sign in</Button>
      </Form>
      {ceremony && (
        <Form state={formState} action={PATHS.passkeySignIn} hidden={query}>
          <PasskeyControls ceremony={ceremony}>
            <Button quiet>Use a passkey</Button>
          </PasskeyControls>
        </Form>
      )}
      {providers.length > 0 && (
        <Form state={formState} action={PATHS.outsideProvider} hidden={{ next, fresh }}>
          <div class="providers">
            <small>or</small>
            {providers.map(({ definition }) => (
              <Button quiet name="provider" value={definition.name}>
                Continue with {labelOf(definition)}
              </Button>
            ))}
          </div>
        </Form>
      )}
      <OtherWays>
        <Link to={withQuery(PATHS.forgotPassword, { next, client: query.client })}>Forgot password?</Link>
        {ceremony && <Link to={withQuery(PATHS.recoveryCode, query)}>Use a recovery code</Link>}
      </OtherWays>
    </>,
  );
  return ceremony ? withPasskeyScript(view) : view;
}

export function providerRefusalView({ definition }: OutsideProvider, otherAccount: string): View {
  const view = messageView(
    'This account has no access',
    `Your ${labelOf(definition)} account may not sign in here. Use another account, or ask your administrator for access.`,
    <ButtonLink to={otherAccount}>Use another account</ButtonLink>,
  );
  return { ...view, status: 403 };
}

export function recoverySignInView(formState: FormState, query: SignInQuery, username: string | undefined): View {
  return formView(
    'Use a recovery code',
    'If you have lost your passkey and have no password, a recovery code stands in for it once. Afterwards, add a new passkey on your account page, and remove the lost one.',
    formState.failure,
    <>
      <Form state={formState} action={PATHS.recoveryCode} hidden={query}>
        <Field {...NAME_FIELD} value={username} focus={!username} />
        <Field {...RECOVERY_CODE_FIELD} focus={Boolean(username)} />
        <Button>Continue</Button>
      </Form>
      <BackToSignIn query={query} />
    </>,
  );
}
