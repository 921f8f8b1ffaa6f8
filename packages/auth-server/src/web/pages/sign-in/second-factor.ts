import type { PasskeyCeremonies } from '../../../identity/passkeys/ceremonies.js';
import { checkSecondFactor } from '../../../identity/second-factor/manage.js';
import {
  isByRecoveryCode,
  isMultiFactor,
  withPasskey,
  withSecondFactor,
} from '../../../model/sessions/authentication.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import { hasAuthenticatorApp } from '../../../model/users/second-factor.js';
import type { FailureLog } from '../../../platform/audit/failure-log.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { formPage, type Page } from '../form-page.js';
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
} from '../page.js';
import { answerOf, passkeyError } from '../passkey-form.js';
import { nextOf, type SignInFlow } from '../sign-in-flow.js';
import { secondFactorView } from './second-factor-views.js';

type Dependencies = {
  installation: Installation;
  forms: Forms;
  signInFlow: SignInFlow;
  passkeys: PasskeyCeremonies | undefined;
  failures: FailureLog;
};

const MESSAGES = {
  wrong: 'That code is wrong, or is a recovery code that was already used. Check it and try again.',
  used: 'That code was already used. Wait for your app to show the next one.',
};

export function secondFactorPages({ installation, forms, signInFlow, passkeys, failures }: Dependencies): Page[] {
  async function show(pageRequest: PageRequest, { user, session }: SignedIn, formState: FormState): Promise<View> {
    const next = nextOf(pageRequest);
    return secondFactorView(formState, {
      user,
      next,
      hasApp: await hasAuthenticatorApp(installation.db, user.id),
      ceremony: await passkeys?.beginAuthentication(user),
      wantsRecoveryCode: pageRequest.params.has('recovery'),
      isRecovering: isByRecoveryCode(session.authentication),
      otherAccount: signInFlow.toSignIn({ next, fresh: true }).location,
    });
  }

  async function checkPasskey(
    pageRequest: PageRequest,
    signedIn: SignedIn,
    ceremonies: PasskeyCeremonies,
  ): Promise<PageReply | FormError> {
    const { user, session } = signedIn;
    const result = await ceremonies.finishAuthentication(user, answerOf(pageRequest));
    if ('reason' in result) {
      failures.note({ event: 'sign_in.failed', address: pageRequest.address(), ...result });
      return passkeyError(result);
    }
    await signInFlow.signIn(pageRequest, user, withPasskey(session.authentication, result.passkey));
    return { location: nextOf(pageRequest) };
  }

  async function submit(pageRequest: PageRequest, signedIn: SignedIn): Promise<PageReply | FormError> {
    const { user, session } = signedIn;
    if (passkeys && pageRequest.params.has('challenge')) return checkPasskey(pageRequest, signedIn, passkeys);
    // Two codes from one sheet of paper are one factor.
    const options = { address: pageRequest.address(), appOnly: isByRecoveryCode(session.authentication) };
    const code = pageRequest.params.get('code') ?? '';
    const result = await checkSecondFactor(installation, user.id, code, options).catch(asTryLaterError);
    if (typeof result !== 'string') return result;
    if (result !== 'good') {
      failures.note({
        event: 'sign_in.failed',
        subject: user.definition.username,
        address: pageRequest.address(),
        reason: `code_${result}`,
      });
      return formError(MESSAGES[result]);
    }
    await signInFlow.signIn(pageRequest, user, withSecondFactor(session.authentication));
    return { location: nextOf(pageRequest) };
  }

  async function requires(pageRequest: PageRequest): Promise<SignedIn | Detour> {
    const next = nextOf(pageRequest);
    const signedIn = await signInFlow.partialSession(pageRequest);
    // Another tab may have finished the sign-in.
    if (signedIn && (isMultiFactor(signedIn.session.authentication) || !signedIn.user.hasSecondFactor))
      return new Detour({ location: next });
    if (signedIn === undefined || signedIn.session.authentication.at < signInFlow.recently)
      return signInFlow.signInStep(
        { next, loginHint: signedIn?.user.definition.username, notice: 'timed-out' },
        signedIn?.session,
      );
    return signedIn;
  }

  return formPage(forms, { path: PATHS.secondFactor, repeatable: true, requires, show, submit });
}
