import {
  type OutsideSignIn,
  saveOutsideSignIn,
  takeOutsideSignIn,
} from '../../../identity/outside-providers/attempts.js';
import { clientOf, type OutsideProviderClient } from '../../../identity/outside-providers/client.js';
import { AnswerRefusedError } from '../../../identity/outside-providers/failure.js';
import { admitOutsideUser, findNamesake, releaseName } from '../../../identity/outside-users.js';
import type { OutsideProvider } from '../../../model/providers/catalog.js';
import { hasUniqueLogins } from '../../../model/providers/outside-definition.js';
import { conditionsOf, isAllowed } from '../../../model/providers/rules.js';
import type { Replica } from '../../../model/replica/replica.js';
import { outsideUsername } from '../../../model/users/from-profile.js';
import type { FailureLog } from '../../../platform/audit/failure-log.js';
import type { FailureReason } from '../../../platform/audit/failure-reasons.js';
import type { Installation } from '../../../platform/changes/change.js';
import { OAuthError } from '../../../platform/errors/oauth-error.js';
import { ProviderUnavailableError } from '../../../platform/errors/outage.js';
import { PATHS } from '../../../platform/paths.js';
import { randomText } from '../../../platform/secrets/random.js';
import { countAnonymousWrite } from '../../../platform/throttles/attempts.js';
import { anyone, formAction, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import type { PageReply, PageRequest } from '../page.js';
import { nextOf, type SignInFlow } from '../sign-in-flow.js';
import { providerRefusalView } from './first-factor-views.js';

type Dependencies = {
  installation: Installation;
  replica: Replica;
  forms: Forms;
  signInFlow: SignInFlow;
  failures: FailureLog;
};

export function outsideProviderPages({ installation, replica, forms, signInFlow, failures }: Dependencies): Page[] {
  async function requireProvider(name: string): Promise<OutsideProvider & { outsideProvider: OutsideProviderClient }> {
    const provider = replica.providers.outsideProviders.find(({ definition }) => definition.name === name);
    if (provider === undefined)
      throw new OAuthError(
        'invalid_request',
        'That identity provider is no longer available. Go back and sign in another way.',
      );
    return { ...provider, outsideProvider: clientOf(provider, installation) };
  }

  async function goToProvider(pageRequest: PageRequest): Promise<PageReply> {
    const next = nextOf(pageRequest);
    const fresh = pageRequest.params.has('fresh');
    const { definition, outsideProvider } = await requireProvider(pageRequest.params.require('provider'));
    await countAnonymousWrite(installation, 'outside sign-in', pageRequest.address());
    // A redirect URI for each provider, so that none can answer for another (RFC 9700 section 4.4.2).
    const redirectUri = forms.url(`${PATHS.outsideProvider}/${definition.name}`);
    const attempt: OutsideSignIn = {
      provider: definition.name,
      next,
      fresh,
      redirectUri,
      state: randomText(24),
      nonce: randomText(24),
      verifier: randomText(32),
    };
    const location = await outsideProvider.authorizationUrl(attempt);
    await saveOutsideSignIn(installation, pageRequest.cookie('browser') ?? '', attempt);
    return { location };
  }

  async function handleCallback(pageRequest: PageRequest): Promise<PageReply> {
    const browser = pageRequest.cookie('browser') ?? '';
    const attempt = await takeOutsideSignIn(installation, browser, pageRequest.params.require('state'));
    if (attempt === undefined || !pageRequest.path.endsWith(`/${attempt.provider}`)) {
      throw new OAuthError(
        'invalid_request',
        'This sign-in took too long, is already done, or was started in another browser.',
      );
    }
    const provider = await requireProvider(attempt.provider);
    const { definition, outsideProvider } = provider;
    const note = (reason: FailureReason, subject?: string): void =>
      failures.note({ event: 'sign_in.failed', subject, address: pageRequest.address(), reason });
    const profile = await outsideProvider
      .finish(pageRequest.params.toSearchParams(), attempt)
      .catch(async (error: unknown) => {
        // The error page says to reload, which must then work.
        if (error instanceof ProviderUnavailableError) await saveOutsideSignIn(installation, browser, attempt);
        if (error instanceof AnswerRefusedError)
          note({ code: 'provider_answer_refused', detail: `${definition.name}: ${error.reason}` });
        throw error;
      });
    if ('declined' in profile) {
      note({ code: 'provider_declined', detail: `${definition.name}: ${profile.declined}` });
      return signInFlow.toSignIn(attempt);
    }

    if (hasUniqueLogins(definition) && isAllowed(profile, definition)) {
      const namesake = await findNamesake(installation.db, definition.name, profile);
      if (namesake) await releaseName(installation, namesake);
    }
    const user = await admitOutsideUser(installation, definition.name, profile);
    const authentication = { at: installation.clock(), methods: ['ext'], unattended: !attempt.fresh };
    if (user && (await signInFlow.signIn(pageRequest, user, authentication))) return { location: attempt.next };
    const lacksAddress =
      !profile.emailVerified &&
      conditionsOf({ ...definition, roles: [] }).some(({ email, email_domain }) => email ?? email_domain);
    note(
      { code: lacksAddress ? 'provider_address_unverified' : 'provider_rules_unmet', detail: definition.name },
      outsideUsername(definition.name, profile),
    );
    return providerRefusalView(provider, signInFlow.toSignIn({ ...attempt, fresh: true }).location);
  }

  return [
    formAction(forms, {
      path: PATHS.outsideProvider,
      repeatable: true,
      requires: anyone,
      show: (pageRequest) => signInFlow.toSignIn({ next: nextOf(pageRequest), fresh: pageRequest.params.has('fresh') }),
      submit: goToProvider,
    }),
    { method: 'GET', path: `${PATHS.outsideProvider}/:provider`, handle: handleCallback },
  ];
}
