import { html, type Markup } from '@keyturn/shared/service';
import { ADMIN_ROLE } from '../../../model/apis/built-in.js';
import { displayName } from '../../../model/clients/definition.js';
import type { Replica } from '../../../model/replica/replica.js';
import { isMultiFactor } from '../../../model/sessions/authentication.js';
import type { SignedIn } from '../../../model/sessions/lifecycle.js';
import { type Session, sessionsOfUser } from '../../../model/sessions/store.js';
import { apiAllowsScope } from '../../../oauth/access/resolve.js';
import { type AppAccess, appsOfUser } from '../../../oauth/authorization/consents.js';
import type { Installation } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import type { Forms } from '../forms.js';
import { named, timeOf } from '../layout/parts.js';
import { describeScopes } from '../layout/scopes.js';
import type { Page, PageRequest, View } from '../page.js';
import type { SignInFlow } from '../sign-in-flow.js';
import { ACTIONS, NOTICES } from './actions.js';
import { browserName } from './browser-name.js';
import { accountControls, row } from './controls.js';
import { credentialRows } from './credential-rows.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; signInFlow: SignInFlow };

export function overviewPages({ installation: { db, clock }, replica, forms, signInFlow }: Dependencies): Page[] {
  async function view(pageRequest: PageRequest, { user, session: here }: SignedIn): Promise<View> {
    const sessions = (await sessionsOfUser(db, user.id, clock())).filter((session) => signInFlow.isWithinTtl(session));
    const apps = await appsOfUser(db, user.id, clock());

    const controls = accountControls(forms, pageRequest, user);
    const { link, action } = controls;

    const sessionRow = ({ id, userAgent, address, authentication }: Session): Markup =>
      row(
        html`${browserName(userAgent)}${id === here.id && html` <span class="tag">This browser</span>`}`,
        html`Signed in ${timeOf(authentication.at)} from ${address}${user.hasSecondFactor && !isMultiFactor(authentication) && ', without a second factor'}`,
        id === here.id ? undefined : action(ACTIONS.endSession, 'End sign-in', id),
      );
    // A grant may hold a scope whose role its user lacks, and no token then has that scope.
    const isAllowed = (scope: string): boolean => {
      const owners = replica.apis.withScope(scope);
      return owners.length === 0 || owners.some((api) => apiAllowsScope(api, scope, user.definition.roles));
    };
    const appRow = ({ clientId, scopes }: AppAccess): Markup => {
      const name = displayName(replica.clients.enabled(clientId)?.definition ?? { client_id: clientId });
      return row(
        html`<bdi>${name}</bdi>`,
        describeScopes(replica.apis, scopes.filter(isAllowed)).join(' · '),
        action(ACTIONS.endApp, 'End access', clientId),
      );
    };
    const { username, name, email } = user.definition;
    const notice = NOTICES.get(pageRequest.params.get('done') ?? '');
    const content = html`<div class="row"><div><h1>Your account</h1><small>${named(username)}${[name, email].map((text) => text && html` · <bdi>${text}</bdi>`)}</small></div>${user.definition.roles.includes(ADMIN_ROLE) && link(PATHS.console, 'Console')}${action(PATHS.signOut, 'Sign out')}</div>
      ${notice && html`<p class="notice" role="status">${notice}</p>`}
      <section class="card"><h2>Signing in</h2><ul>${await credentialRows(db, replica.policy, user, controls)}</ul></section>
      <section class="card"><h2>Where you are signed in</h2><ul>${sessions.map(sessionRow)}</ul></section>
      <section class="card"><h2>Apps with access</h2>${apps.length > 0 ? html`<ul>${apps.map(appRow)}</ul>` : html`<small>No app has access to your account.</small>`}</section>`;
    return { title: 'Your account', wide: true, content };
  }

  return [
    { method: 'GET', path: '/', handle: () => ({ location: PATHS.account }) },
    {
      method: 'GET',
      path: PATHS.account,
      async handle(pageRequest) {
        const signedIn = await signInFlow.pass(pageRequest, { next: PATHS.account });
        return 'location' in signedIn ? signedIn : view(pageRequest, signedIn);
      },
    },
  ];
}
