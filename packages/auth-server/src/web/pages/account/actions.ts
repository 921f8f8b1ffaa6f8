import {
  checkAppRemoval,
  checkPasskeyRemoval,
  checkPasswordRemoval,
  removeOwnPasskey,
  removeOwnPassword,
  renewOwnRecoveryCodes,
  turnOffOwnFactor,
} from '../../../identity/second-factor/own-changes.js';
import { endSession } from '../../../model/manage/sign-ins.js';
import type { Replica } from '../../../model/replica/replica.js';
import { withoutSecondFactor } from '../../../model/sessions/authentication.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import type { User } from '../../../model/users/store.js';
import { endAppAccess } from '../../../oauth/authorization/consents.js';
import { type Change, type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { formAction, type Page, Unconfirmed } from '../form-page.js';
import type { Forms } from '../forms.js';
import { type PageReply, type PageRequest, type Redirect, withQuery } from '../page.js';
import { CODES_SHOWN_ONCE, recoveryCodesView } from '../recovery-codes.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import {
  effectsOf,
  type Question,
  questionView,
  REMOVE_PASSWORD_QUESTION,
  RENEW_CODES_QUESTION,
  removePasskeyQuestion,
  turnOffAppQuestion,
} from './question-views.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; signInFlow: SignInFlow };

type CredentialAction = {
  path: string;
  alreadySent?: typeof CODES_SHOWN_ONCE;
  /** Throws if the change would be refused, and yields nothing if there is nothing to change. */
  ask(pageRequest: PageRequest, user: User): Promise<Question | undefined>;
  act(pageRequest: PageRequest, signedIn: SignedIn): Promise<PageReply>;
};

export const ACTIONS = {
  endSession: '/account/end-sign-in',
  endApp: '/account/end-access',
  renewCodes: '/account/recovery-codes',
  removeFactor: '/account/remove-second-factor',
  renamePasskey: '/account/rename-passkey',
  removePasskey: '/account/remove-passkey',
  removePassword: '/account/remove-password',
};

/** What the account page can report as done. */
export type Done =
  | 'password'
  | 'sign-in'
  | 'access'
  | 'second-factor'
  | 'second-factor-replaced'
  | 'authenticator-app'
  | 'invitation'
  | 'passkey'
  | 'passkey-removed'
  | 'password-removed'
  | 'email-sent'
  | 'email'
  | 'confirmed';

export function backToAccount(done: Done): Redirect {
  return { location: withQuery(PATHS.account, { done }) };
}

/** The buttons of the account page. */
export function actionPages({ installation, replica, forms, signInFlow }: Dependencies): Page[] {
  const { db } = installation;

  const asUser = <T>(pageRequest: PageRequest, { user }: SignedIn, work: (change: Change) => Promise<T>): Promise<T> =>
    makeChange(installation, actorOf(pageRequest, user), work);

  /** After a change that has signed `user` out everywhere. */
  async function staySignedIn(pageRequest: PageRequest, { session }: SignedIn, user: User): Promise<void> {
    const authentication = user.hasSecondFactor ? session.authentication : withoutSecondFactor(session.authentication);
    if (authentication) await signInFlow.signIn(pageRequest, user, authentication);
  }

  function endingAction(path: string, end: typeof endAppAccess | typeof endSession, done: Done): Page {
    return formAction(forms, {
      path,
      requires: (pageRequest) => signInFlow.requireUser(pageRequest, { next: PATHS.account }),
      async submit(pageRequest, signedIn) {
        const id = pageRequest.params.require('id');
        await asUser<unknown>(pageRequest, signedIn, (change) => end(change, signedIn.user.id, id));
        return backToAccount(done);
      },
    });
  }

  /** Needs a recent sign-in and a confirmation. */
  function credentialAction({ path, alreadySent, ask, act }: CredentialAction): Page {
    return formAction(forms, {
      path,
      alreadySent,
      requires: (pageRequest) =>
        signInFlow.requireUser(pageRequest, {
          next: backToAccount('confirmed').location,
          signedInSince: signInFlow.recently,
          fresh: true,
        }),
      async submit(pageRequest, signedIn, formState) {
        const question = await ask(pageRequest, signedIn.user);
        if (formState.isConfirmed(question ? effectsOf(question) : [])) return act(pageRequest, signedIn);
        return question ? new Unconfirmed(questionView(formState, path, question)) : { location: PATHS.account };
      },
    });
  }

  return [
    endingAction(ACTIONS.endSession, endSession, 'sign-in'),
    endingAction(ACTIONS.endApp, endAppAccess, 'access'),
    credentialAction({
      path: ACTIONS.renewCodes,
      alreadySent: CODES_SHOWN_ONCE,
      ask: async (_, user) => (user.hasSecondFactor ? RENEW_CODES_QUESTION : undefined),
      async act(pageRequest, signedIn) {
        const codes = await asUser(pageRequest, signedIn, (change) => renewOwnRecoveryCodes(change, signedIn));
        return codes ? recoveryCodesView(signedIn.user, codes, PATHS.account) : { location: PATHS.account };
      },
    }),
    credentialAction({
      path: ACTIONS.removeFactor,
      async ask(_, user) {
        const removal = await checkAppRemoval(db, replica.policy, user);
        return removal && turnOffAppQuestion(removal);
      },
      async act(pageRequest, signedIn) {
        const user = await asUser(pageRequest, signedIn, (change) => turnOffOwnFactor(change, signedIn));
        if (user === undefined) return { location: PATHS.account };
        await staySignedIn(pageRequest, signedIn, user);
        return backToAccount(user.hasSecondFactor ? 'authenticator-app' : 'second-factor');
      },
    }),
    credentialAction({
      path: ACTIONS.removePasskey,
      async ask({ params }, user) {
        const removal = await checkPasskeyRemoval(db, replica.policy, user, params.require('id'));
        return removal && removePasskeyQuestion(removal);
      },
      async act(pageRequest, signedIn) {
        const id = pageRequest.params.require('id');
        const user = await asUser(pageRequest, signedIn, (change) => removeOwnPasskey(change, signedIn, id));
        if (!user.hasSecondFactor && signedIn.session.authentication.passkey !== id)
          await staySignedIn(pageRequest, signedIn, user);
        return backToAccount('passkey-removed');
      },
    }),
    credentialAction({
      path: ACTIONS.removePassword,
      async ask(_, user) {
        await checkPasswordRemoval(db, replica.policy, user);
        return REMOVE_PASSWORD_QUESTION;
      },
      async act(pageRequest, signedIn) {
        const user = await asUser(pageRequest, signedIn, (change) => removeOwnPassword(change, signedIn));
        await staySignedIn(pageRequest, signedIn, user);
        return backToAccount('password-removed');
      },
    }),
  ];
}
