import type { Ceremony } from '../../../identity/passkeys/ceremonies.js';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import { Button, Field, Form, formView, Link, Name } from '../layout/components.js';
import { type FormState, type View, withQuery } from '../page.js';
import { PasskeyControls, PasskeysNeedScript, withPasskeyScript } from '../passkey-form.js';
import { APP_CODE_FIELD, OtherWays, RECOVERY_CODE_FIELD } from './components.js';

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
