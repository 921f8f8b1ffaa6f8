import type { PasskeyCeremonies } from '../../../identity/passkeys/ceremonies.js';
import { enrolOwnFactor, replaceOwnFactor } from '../../../identity/second-factor/own-changes.js';
import { newTotpSecret, totpStep, totpUri } from '../../../identity/second-factor/totp.js';
import { withSecondFactor } from '../../../model/sessions/authentication.js';
import { type SignedIn, TIME_TO_FINISH_MS } from '../../../model/sessions/lifecycle.js';
import { hasAuthenticatorApp } from '../../../model/users/second-factor.js';
import type { User } from '../../../model/users/store.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { sealedValue } from '../../../platform/secrets/sealed-value.js';
import type { Brand } from '../../../platform/settings/brand.js';
import { HOUR } from '../../../platform/time.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import {
  Detour,
  type FormError,
  type FormState,
  formError,
  ifAdmitted,
  type PageReply,
  type PageRequest,
  type View,
  withQuery,
} from '../page.js';
import { CODES_SHOWN_ONCE, recoveryCodesView } from '../recovery-codes.js';
import { actorOf, nextOf, type SignInFlow } from '../sign-in-flow.js';
import { type AppKey, enrolView, replaceAppView } from './enrol-views.js';

type Dependencies = {
  installation: Installation;
  forms: Forms;
  signInFlow: SignInFlow;
  brand: Brand;
  passkeys: PasskeyCeremonies | undefined;
};

/** Setting up a first authenticator app, or another in its place. */
type SetUp = {
  path: string;
  /** Requires a user who may use the page, and who signed in no earlier than `since`. */
  admit(pageRequest: PageRequest, since: number): Promise<SignedIn | Detour>;
  save: typeof enrolOwnFactor;
  view(pageRequest: PageRequest, user: User, key: AppKey, formState: FormState): View;
  next(pageRequest: PageRequest): string;
};

/** `secret` is the one that this browser was last shown. */
type Enrolling = SignedIn & { secret: string | undefined };

const WRONG_CODE = "That code is wrong. Check that your phone's clock is right, and try again.";
const STALE_KEY = 'This page was out of date, so it now shows a new key. Add that to your app, and enter its code.';

export function enrolPages(dependencies: Dependencies): Page[] {
  const { installation, signInFlow, passkeys } = dependencies;

  const first: SetUp = {
    path: PATHS.enrol,
    async admit(pageRequest, since) {
      const next = nextOf(pageRequest);
      const signedIn = await signInFlow.partialSession(pageRequest);
      if (signedIn && (await hasAuthenticatorApp(installation.db, signedIn.user.id)))
        return new Detour({ location: next });
      const here = withQuery(PATHS.enrol, { next, why: pageRequest.params.get('why', 10) });
      return signInFlow.requireUserToAddFactor(pageRequest, here, since);
    },
    save: enrolOwnFactor,
    view(pageRequest, user, key, formState) {
      const next = nextOf(pageRequest);
      return enrolView(formState, {
        user,
        key,
        next,
        why: pageRequest.params.get('why', 10),
        offersPasskey: passkeys !== undefined && !user.hasSecondFactor,
        otherAccount: signInFlow.toSignIn({ next, fresh: true }).location,
      });
    },
    next: nextOf,
  };

  const replacement: SetUp = {
    path: PATHS.replaceSecondFactor,
    // `requireUser` demands the current factor, and every sign-in ends when that factor changes.
    admit: (pageRequest, since) =>
      ifAdmitted(
        signInFlow.requireUser(pageRequest, { next: PATHS.replaceSecondFactor, signedInSince: since, fresh: true }),
        async (signedIn) =>
          (await hasAuthenticatorApp(installation.db, signedIn.user.id))
            ? signedIn
            : new Detour({ location: PATHS.account }),
      ),
    save: replaceOwnFactor,
    view: (_request, _user, key, formState) => replaceAppView(formState, key),
    next: () => withQuery(PATHS.account, { done: 'second-factor-replaced' }),
  };

  return [first, replacement].flatMap((setUp) => setUpPages(dependencies, setUp));
}

function setUpPages({ installation, forms, signInFlow, brand }: Dependencies, setUp: SetUp): Page[] {
  // Kept in a cookie, because a phone may reload the page while the user is in their authenticator app.
  const draft = sealedValue<{ sessionId: string; secret: string; path?: string }>(
    installation,
    'second factor draft',
    HOUR,
  );

  async function draftedSecret(pageRequest: PageRequest, { session }: SignedIn): Promise<string | undefined> {
    const kept = await draft.open(pageRequest.cookie('enrol'));
    return kept?.sessionId === session.id && (kept.path ?? PATHS.enrol) === setUp.path ? kept.secret : undefined;
  }

  async function newSecret(pageRequest: PageRequest, { session }: SignedIn): Promise<string> {
    const secret = newTotpSecret();
    pageRequest.setCookie('enrol', await draft.seal({ sessionId: session.id, secret, path: setUp.path }));
    return secret;
  }

  async function show(pageRequest: PageRequest, signedIn: Enrolling, formState: FormState): Promise<View> {
    const secret = signedIn.secret ?? (await newSecret(pageRequest, signedIn));
    const { user } = signedIn;
    const uri = totpUri(secret, brand.name, user.definition.username);
    return setUp.view(pageRequest, user, { secret, uri }, formState);
  }

  function requires(pageRequest: PageRequest, graceMs: number): Promise<Enrolling | Detour> {
    return ifAdmitted(
      setUp.admit(pageRequest, signInFlow.recently - graceMs),
      async (signedIn): Promise<Enrolling | Detour> => {
        const secret = await draftedSecret(pageRequest, signedIn);
        // The extra time is for finishing a set-up, not for getting a new secret.
        return secret === undefined && graceMs > 0 ? requires(pageRequest, 0) : { ...signedIn, secret };
      },
    );
  }

  async function submit(pageRequest: PageRequest, { secret, ...signedIn }: Enrolling): Promise<PageReply | FormError> {
    if (secret === undefined) return formError(STALE_KEY);
    const step = totpStep(secret, pageRequest.params.get('code') ?? '', installation.clock());
    if (step === undefined) return formError(WRONG_CODE);

    const { user, codes } = await makeChange(installation, actorOf(pageRequest, signedIn.user), (change) =>
      setUp.save(change, signedIn, { secret, step }),
    );
    pageRequest.setCookie('enrol', undefined);
    await signInFlow.signIn(pageRequest, user, withSecondFactor(signedIn.session.authentication));
    return recoveryCodesView(user, codes, setUp.next(pageRequest));
  }

  return formPage(forms, {
    path: setUp.path,
    alreadySent: CODES_SHOWN_ONCE,
    requires,
    timeToFinishMs: TIME_TO_FINISH_MS,
    show,
    submit,
  });
}
