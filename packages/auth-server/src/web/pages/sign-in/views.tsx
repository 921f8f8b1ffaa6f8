import type { VNode } from 'preact';
import { renderSVG } from 'uqr';
import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import type { Client } from '../../../model/clients/catalog.js';
import { displayName } from '../../../model/clients/definition.js';
import type { OutsideProvider } from '../../../model/providers/catalog.js';
import { labelOf } from '../../../model/providers/outside-definition.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import {
  Button,
  ButtonLink,
  Field,
  Form,
  formView,
  Link,
  messageView,
  Name,
  Notice,
  SignedInAs,
} from '../layout/components.js';
import { type Content, type FormState, type Query, type View, withQuery } from '../page.js';
import { PasskeyControls, PasskeysNeedScript, withPasskeyScript } from '../passkey-form.js';
import type { SignInNotice } from '../sign-in-flow.js';

/** The parameters of the sign-in page, which the pages beside it carry along. */
type SignInQuery = { next: string; client?: string | undefined; fresh?: string | undefined };

const NAME_FIELD = { label: 'User name or e-mail address', name: 'username', autocomplete: 'username' };
const APP_CODE_FIELD = { label: 'Code', name: 'code', autocomplete: 'one-time-code', type: 'numeric' } as const;
const RECOVERY_CODE_FIELD = { label: 'Recovery code', name: 'code', autocomplete: 'off' };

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

/** A line of links under a form. */
function OtherWays({ children }: { children: Content }): VNode {
  const links = (Array.isArray(children) ? children : [children]).filter(Boolean);
  return <p class="aside">{links.map((link, index) => [index > 0 && ' · ', link])}</p>;
}

function BackToSignIn({ query }: { query: SignInQuery }): VNode {
  return (
    <OtherWays>
      <Link to={withQuery(PATHS.signIn, query)}>Back to sign in</Link>
    </OtherWays>
  );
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

type SecondFactor = {
  user: User;
  next: string;
  hasApp: boolean;
  ceremony: Ceremony | undefined;
  wantsRecoveryCode: boolean;
  /** The first factor was a recovery code, so the second cannot be one. */
  isRecovering: boolean;
  otherAccount: string;
};

export function secondFactorView(formState: FormState, step: SecondFactor): View {
  const { user, next, hasApp, isRecovering } = step;
  const usualWay = step.ceremony ? 'Use your passkey' : hasApp && 'Use your authenticator app';
  const asksRecoveryCode = !isRecovering && (step.wantsRecoveryCode || !usualWay);
  const asksCode = asksRecoveryCode || hasApp;
  const ceremony = asksRecoveryCode ? undefined : step.ceremony;
  const hidden = { next, recovery: asksRecoveryCode ? 'yes' : undefined };
  const switchWay = asksRecoveryCode ? (
    <Link to={withQuery(PATHS.secondFactor, { next })}>{usualWay}</Link>
  ) : (
    <Link to={withQuery(PATHS.secondFactor, { next, recovery: 'yes' })}>Use a recovery code</Link>
  );
  const view = formView(
    'Confirm that it is you',
    <>
      <Name>{user.definition.username}</Name> uses two-factor authentication.{' '}
      {asksCode ? 'Enter a code to finish signing in.' : 'Use your passkey to finish signing in.'}
    </>,
    formState.failure,
    <>
      {asksCode && (
        <Form state={formState} action={PATHS.secondFactor} hidden={hidden}>
          {asksRecoveryCode ? (
            <Field {...RECOVERY_CODE_FIELD} hint="Each of your recovery codes works once." focus />
          ) : (
            <Field {...APP_CODE_FIELD} hint="The six digits in your authenticator app." focus />
          )}
          <Button>Continue</Button>
        </Form>
      )}
      {ceremony && (
        <Form state={formState} action={PATHS.secondFactor} hidden={hidden}>
          <PasskeyControls ceremony={ceremony}>
            <Button quiet={hasApp}>Use a passkey</Button>
          </PasskeyControls>
          <PasskeysNeedScript />
        </Form>
      )}
      <OtherWays>
        {isRecovering ? (
          <Link to={withQuery(PATHS.addPasskey, { next })}>Add a new passkey</Link>
        ) : (
          usualWay && switchWay
        )}
        <Link to={step.otherAccount}>Use another account</Link>
      </OtherWays>
    </>,
  );
  return ceremony ? withPasskeyScript(view) : view;
}

/** The secret of an authenticator app that is being set up. `uri` is its `otpauth:` form. */
export type AppKey = { secret: string; uri: string };

type Enrolment = {
  user: User;
  key: AppKey;
  next: string;
  /** Who demands the factor, as the URL says. */
  why: string | undefined;
  offersPasskey: boolean;
  otherAccount: string;
};

const DEMANDS = new Map<string | undefined, string>([
  ['role', 'Your role requires a second factor before you can go on.'],
  ['app', 'The app that sent you here requires a second factor for this step.'],
]);

export function enrolView(formState: FormState, enrolment: Enrolment): View {
  const { user, key, next, why, offersPasskey, otherAccount } = enrolment;
  const sentences = [
    DEMANDS.get(why),
    'Scan this QR code with an authenticator app. You will need a code from that app when you sign in with your password.',
    !user.hasSecondFactor && 'Turning it on signs you out of other browsers and of all apps.',
  ];
  return formView(
    'Set up two-factor authentication',
    sentences.filter(Boolean).join(' '),
    formState.failure,
    <>
      <AppKeyForm state={formState} appKey={key} action={PATHS.enrol} hidden={{ next, why }} label="Turn on" />
      <p class="aside">
        {offersPasskey && (
          <>
            <Link to={withQuery(PATHS.addPasskey, { next })}>Use a passkey instead</Link>
            <br />
          </>
        )}
        <SignedInAs username={user.definition.username} otherAccount={otherAccount} />
      </p>
    </>,
  );
}

export function replaceAppView(formState: FormState, key: AppKey): View {
  return formView(
    'Replace your authenticator app',
    'Scan this QR code with the new app, and enter its code. Your old app and recovery codes then stop working, and you are signed out of other browsers and of all apps.',
    formState.failure,
    <>
      <AppKeyForm state={formState} appKey={key} action={PATHS.replaceSecondFactor} label="Replace" />
      <OtherWays>
        <Link to={PATHS.account}>Cancel, and keep the old app</Link>
      </OtherWays>
    </>,
  );
}

type AppKeyFormProps = { state: FormState; appKey: AppKey; action: string; hidden?: Query; label: string };

function AppKeyForm({ appKey: { secret, uri }, label, ...form }: AppKeyFormProps): VNode {
  const svg = renderSVG(uri, { border: 4, ecc: 'M', pixelSize: 1 });
  const image = `data:image/svg+xml;base64,${Buffer.from(svg).toString('base64')}`;
  return (
    <>
      <img class="qr" alt="QR code for your authenticator app" src={image} />
      <p class="well key">
        <small>
          Or <a href={uri}>open the app</a>, or type this key
        </small>
        <code>{secret.replace(/.{4}(?!$)/g, '$& ')}</code>
      </p>
      <Form {...form}>
        <Field {...APP_CODE_FIELD} hint="The six digits that the app now shows." />
        <Button>{label}</Button>
      </Form>
    </>
  );
}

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
