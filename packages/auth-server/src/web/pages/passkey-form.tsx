import type { VNode } from 'preact';
import type { Ceremony, CeremonyAnswer, PasskeyRefusal } from '../../identity/passkeys/ceremonies.js';
import { HiddenFields, useUrl } from './layout/components.js';
import { browserScript } from './layout/document.js';
import { type Content, type FormError, formError, type PageRequest, type View } from './page.js';

const SCRIPT = browserScript('passkeys');

/** For a view that holds `PasskeyControls`. */
export function withPasskeyScript(view: View): View {
  return { ...view, script: SCRIPT, fetches: true };
}

/** A ceremony that creates a passkey needs `page`, the address that shows it afresh. */
type Props = { ceremony: Ceremony; page?: string; children: Content };

/** The content of a form that runs a ceremony. It stays hidden in a browser that cannot use passkeys. */
export function PasskeyControls({ ceremony, page, children }: Props): VNode {
  const pageUrl = useUrl(page ?? '');
  return (
    <div
      class="passkey"
      data-kind={ceremony.kind}
      data-page={page && pageUrl}
      data-options={JSON.stringify(ceremony.options)}
      hidden
    >
      <HiddenFields fields={{ challenge: ceremony.sealed, response: '' }} />
      {children}
    </div>
  );
}

export function PasskeysNeedScript(): VNode {
  return (
    <noscript>
      <p class="well">Passkeys need JavaScript, which is off in this browser.</p>
    </noscript>
  );
}

export function answerOf({ params }: PageRequest): CeremonyAnswer {
  return { sealed: params.get('challenge') ?? '', response: params.get('response') ?? '' };
}

const MESSAGES: Record<PasskeyRefusal['reason'], string> = {
  passkey_challenge_stale: 'This page was out of date. Please try again.',
  passkey_response_invalid: 'The passkey could not be checked. Please try again.',
  passkey_unknown: 'That passkey is not known here. It may have been removed, or belong to another account.',
  passkey_unverified: 'That passkey did not ask for a PIN, fingerprint or face, so it cannot stand in for a password.',
  passkey_second_factor_only:
    'That passkey was added without a PIN, fingerprint or face, so it works only after your password. To use it alone, remove it and add it again.',
  passkey_of_outside_user: "Sign in with your organisation's account first. Your passkey then confirms that it is you.",
  user_disabled: 'This account is disabled. Ask your administrator.',
};

export function passkeyError({ reason }: PasskeyRefusal): FormError {
  return formError(MESSAGES[reason]);
}
