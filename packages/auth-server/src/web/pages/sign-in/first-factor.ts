import { marksReload } from '@keyturn/shared';
import type { PasskeyCeremonies } from '../../../identity/passkeys/ceremonies.js';
import type { CheckPassword } from '../../../identity/passwords/sign-in.js';
import type { Replica } from '../../../model/replica/replica.js';
import { withPasskey } from '../../../model/sessions/authentication.js';
import type { User } from '../../../model/users/store.js';
import type { FailureLog } from '../../../platform/audit/failure-log.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { sealedValue } from '../../../platform/secrets/sealed-value.js';
import { FAMILIAR_FOR } from '../../../platform/throttles/guesses.js';
import { anyone, formAction, formPage, type Page, STALE_FORM } from '../form-page.js';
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
import { answerOf, passkeyError } from '../passkey-form.js';
import { nextOf, type SignInFlow } from '../sign-in-flow.js';
import { signInView } from './first-factor-views.js';
import type { Negotiate } from './negotiate.js';

type Dependencies = {
  replica: Replica;
  forms: Forms;
  signInFlow: SignInFlow;
  checkPassword: CheckPassword;
  passkeys: PasskeyCeremonies | undefined;
  negotiate: Negotiate | undefined;
  failures: FailureLog;
  installation: Installation;
};

/** The sign-in page, with its forms for a password and a passkey. */
export function signInPages(dependencies: Dependencies): Page[] {
  const { replica, forms, signInFlow, checkPassword, passkeys, negotiate, failures, installation } = dependencies;
  const { clock } = installation;
  // This cookie lets a browser go first during a flood of guesses, and signs nobody in.
  const knownBrowser = sealedValue<string>(installation, 'known browser', FAMILIAR_FOR);

  async function view(
    pageRequest: PageRequest,
    username: string | undefined,
    formState: FormState,
    signedIn?: User,
  ): Promise<View> {
    const { params } = pageRequest;
    const client = replica.clients.enabled(params.get('client') ?? '');
    return signInView(formState, {
      query: { next: nextOf(pageRequest), client: client?.id, fresh: params.get('fresh') },
      client,
      username,
      notice: params.get('notice'),
      ceremony: await passkeys?.beginAuthentication(undefined),
      providers: replica.providers.outsideProviders,
      signedIn,
    });
  }

  async function show(pageRequest: PageRequest, _: unknown, formState: FormState): Promise<PageReply> {
    if (formState.failure) return view(pageRequest, undefined, formState);
    const user = await signInFlow.signedInMeanwhile(pageRequest);
    // Only a reload goes on by itself. The Back button also leads here, after the app has had its answer.
    if (user && marksReload(pageRequest.headers['cache-control'])) return { location: nextOf(pageRequest) };
    const form = await view(pageRequest, pageRequest.params.get('hint'), formState, user);
    return negotiate ? negotiate(pageRequest, form) : form;
  }

  async function signInByPasskey(
    pageRequest: PageRequest,
    ceremonies: PasskeyCeremonies,
  ): Promise<PageReply | FormError> {
    const result = await ceremonies.finishAuthentication(undefined, answerOf(pageRequest));
    if ('reason' in result) {
      failures.note({ event: 'sign_in.failed', address: pageRequest.address(), ...result });
      return passkeyError(result);
    }
    return (await signInFlow.signIn(
      pageRequest,
      result.user,
      withPasskey({ at: clock(), methods: [] }, result.passkey),
    ))
      ? { location: nextOf(pageRequest) }
      : formError(STALE_FORM);
  }

  async function signIn(pageRequest: PageRequest, _: unknown, formState: FormState): Promise<PageReply> {
    const username = pageRequest.params.get('username');
    const password = pageRequest.params.get('password');
    // Only a form of this site gets its name filled in again.
    const again = (failure: FormError): Promise<View> => view(pageRequest, username, { ...formState, failure });
    if (username === undefined || password === undefined)
      return again(formError('Enter your user name and your password.'));
    try {
      let failure = formError('The user name or password is wrong.');
      const onAdvice = (advice: string): void => {
        failure = formError(advice, 403);
      };
      const user = await checkPassword({
        username,
        password,
        address: pageRequest.address(),
        channel: 'browser',
        knownBrowser: await knownBrowser.open(pageRequest.cookie('known')),
        onAdvice,
      });
      if (user && (await signInFlow.signIn(pageRequest, user, { at: clock(), methods: ['pwd'] }))) {
        pageRequest.setCookie('known', await knownBrowser.seal(user.id), FAMILIAR_FOR);
        return { location: nextOf(pageRequest) };
      }
      return again(failure);
    } catch (error) {
      return again(asTryLaterError(error));
    }
  }

  const pages = formPage(forms, { path: PATHS.signIn, repeatable: true, requires: anyone, show, submit: signIn });
  if (passkeys) {
    const submit = (pageRequest: PageRequest): Promise<PageReply | FormError> => signInByPasskey(pageRequest, passkeys);
    pages.push(formAction(forms, { path: PATHS.passkeySignIn, repeatable: true, requires: anyone, show, submit }));
  }
  return pages;
}
