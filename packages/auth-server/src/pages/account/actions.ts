import { endAppAccess } from '../../authorization/consents.js';
import { type Change, type Installation, makeChange } from '../../installation/change.js';
import { PATHS } from '../../protocol/endpoint.js';
import { removeSecondFactor, renewRecoveryCodes } from '../../second-factor/manage.js';
import { endSession } from '../../sessions/lifecycle.js';
import type { User } from '../../users/store.js';
import type { Forms } from '../forms.js';
import { actorOf, type Gate } from '../gate.js';
import { type Page, type PageReply, type Redirect, type Visit, withQuery } from '../page.js';
import { recoveryCodesView } from '../sign-in/enrol.js';

type Dependencies = { installation: Installation; forms: Forms; gate: Gate };

export const ACTIONS = {
  endSession: '/account/end-sign-in',
  endApp: '/account/end-access',
  renewCodes: '/account/recovery-codes',
  removeFactor: '/account/remove-second-factor',
};

export const NOTICES = new Map([
  ['password', 'Your password is changed, and you are signed out everywhere else.'],
  ['sign-in', 'That sign-in has ended.'],
  ['access', "The app's access has ended."],
  ['second-factor', 'Your second factor is off.'],
  ['confirmed', 'You have confirmed that it is you. Now press the button again.'],
]);

export function backToAccount(done: string): Redirect {
  return { location: withQuery(PATHS.account, { done }) };
}

/** The buttons of the account page. */
export function actionPages({ installation, forms, gate }: Dependencies): Page[] {
  type Work = (change: Change, user: User, visit: Visit) => Promise<PageReply>;

  const action = (path: string, when: 'any time' | 'just signed in', work: Work): Page => ({
    method: 'POST',
    path,
    async handle(visit) {
      const demand =
        when === 'any time'
          ? { next: PATHS.account }
          : { next: backToAccount('confirmed').location, signedInSince: gate.recently, fresh: true };
      const signedIn = await gate.pass(visit, demand);
      if ('location' in signedIn) return signedIn;
      forms.check(visit, signedIn.user);
      return makeChange(installation, actorOf(visit, signedIn.user), (change) => work(change, signedIn.user, visit));
    },
  });

  return [
    action(ACTIONS.endSession, 'any time', async (change, user, { params }) => {
      await endSession(change, user.id, params.require('id'));
      return backToAccount('sign-in');
    }),
    action(ACTIONS.endApp, 'any time', async (change, user, { params }) => {
      await endAppAccess(change, user.id, params.require('id'));
      return backToAccount('access');
    }),
    action(ACTIONS.renewCodes, 'just signed in', async (change, user) => {
      const codes = await renewRecoveryCodes(change, user);
      return codes ? recoveryCodesView(codes, forms.url(PATHS.account)) : { location: PATHS.account };
    }),
    action(ACTIONS.removeFactor, 'just signed in', async (change, user) => {
      await removeSecondFactor(change, user);
      return backToAccount('second-factor');
    }),
  ];
}
