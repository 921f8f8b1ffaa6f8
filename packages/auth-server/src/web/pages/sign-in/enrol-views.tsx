import type { VNode } from 'preact';
import { renderSVG } from 'uqr';
import type { User } from '../../../model/users/store.js';
import { PATHS } from '../../../platform/paths.js';
import { Button, Field, Form, formView, Link, SignedInAs } from '../layout/components.js';
import { type FormState, type Query, type View, withQuery } from '../page.js';
import { APP_CODE_FIELD, OtherWays } from './components.js';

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
