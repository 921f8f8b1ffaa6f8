import { signInByRecoveryCode } from '../../../identity/second-factor/recovery.js';
import { byRecoveryCode } from '../../../model/sessions/authentication.js';
import { MAX_USERNAME_LENGTH } from '../../../model/users/definition.js';
import type { FailureLog } from '../../../platform/audit/failure-log.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { anyone, formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
  asTryLaterError,
  type FormError,
  type FormState,
  formError,
  type PageReply,
  type PageRequest,
  type View,
} from '../page.js';
import { nextOf, type SignInFlow } from '../sign-in-flow.js';
import { recoverySignInView } from './first-factor-views.js';

type Dependencies = { installation: Installation; forms: Forms; signInFlow: SignInFlow; failures: FailureLog };

/** One message for every cause, so that nobody learns who has an account. */
const REFUSED = formError(
  'That did not work. Check the name and the code: each code works once. If your account has a password, sign in with that first.',
);

/** For a user who has no password, and has lost their passkey. */
export function recoveryCodePages({ installation, forms, signInFlow, failures }: Dependencies): Page[] {
  function show(pageRequest: PageRequest, _: unknown, formState: FormState): View {
    const { params } = pageRequest;
    const query = { next: nextOf(pageRequest), client: params.get('client'), fresh: params.get('fresh') };
    return recoverySignInView(formState, query, params.get('username', 4 * MAX_USERNAME_LENGTH));
  }

  async function submit(pageRequest: PageRequest): Promise<PageReply | FormError> {
    const { params } = pageRequest;
    const name = params.get('username', 4 * MAX_USERNAME_LENGTH);
    const address = pageRequest.address();
    const attempt = { name: name ?? '', code: params.get('code') ?? '', address };
    const result = await signInByRecoveryCode(installation, attempt).catch(asTryLaterError);
    if ('message' in result) return result;
    if ('reason' in result) {
      failures.note({ event: 'sign_in.failed', address, ...result });
      return REFUSED;
    }
    const isSignedIn = await signInFlow.signIn(pageRequest, result.user, byRecoveryCode(installation.clock()));
    return isSignedIn ? { location: nextOf(pageRequest) } : REFUSED;
  }

  return formPage(forms, { path: PATHS.recoveryCode, repeatable: true, requires: anyone, show, submit });
}
