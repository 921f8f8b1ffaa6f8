// Runs the WebAuthn ceremony that a form describes, and sends the form with the authenticator's response.

import {
  browserSupportsWebAuthn,
  type PublicKeyCredentialCreationOptionsJSON as CreationOptions,
  startAuthentication,
  startRegistration,
} from '@simplewebauthn/browser';

/**
 * An authenticator keeps one passkey for each account, so creating a second overwrites the first, unless the options
 * name it. Another browser may have added one since this page was shown, so the page is fetched again for that list.
 * Yields nothing if it no longer offers this user a passkey.
 */
async function sparingEveryPasskey(options: CreationOptions, pageUrl: string): Promise<CreationOptions | undefined> {
  const page = new DOMParser().parseFromString(
    await (await fetch(pageUrl, { redirect: 'manual' })).text(),
    'text/html',
  );
  const controls = page.querySelector<HTMLElement>('.passkey[data-kind=create]');
  const current = JSON.parse(controls?.dataset.options ?? '{}');
  return current.user?.id === options.user.id
    ? { ...options, excludeCredentials: current.excludeCredentials }
    : undefined;
}

/** The server may not yet know of a passkey that another tab has just created. */
const otherTabs = new BroadcastChannel('keyturn passkey created');
let isOutdated = false;
otherTabs.onmessage = () => {
  isOutdated = true;
};

function offerPasskey(controls: HTMLElement): void {
  const form = controls.closest('form');
  const responseField = controls.querySelector<HTMLInputElement>('[name=response]');
  if (!form || !responseField) return;
  const alert = Object.assign(document.createElement('p'), { className: 'alert', role: 'alert' });

  const isCreating = controls.dataset.kind === 'create';
  /** From a press until the ceremony fails or the reply arrives. A second ceremony would replace the first's passkey. */
  let isBusy = false;

  const runCeremony = async (useBrowserAutofill: boolean): Promise<void> => {
    const { options = '', page = '' } = controls.dataset;
    const optionsJSON = isCreating ? await sparingEveryPasskey(JSON.parse(options), page) : JSON.parse(options);
    if (!optionsJSON) return location.assign(page);
    const response = await (isCreating
      ? startRegistration({ optionsJSON })
      : startAuthentication({ optionsJSON, useBrowserAutofill }));
    responseField.value = JSON.stringify(response);
    if (isCreating) otherTabs.postMessage('');
    form.submit();
  };

  const offerInAutofill = (): void => {
    // A failure is not reported, since the user has not asked for a passkey.
    if (document.querySelector('[autocomplete$=webauthn]')) runCeremony(true).catch(() => {});
  };

  form.addEventListener('submit', (event) => {
    event.preventDefault();
    if (isBusy) return;
    if (isCreating && isOutdated) return location.reload();
    isBusy = true;
    alert.remove();
    runCeremony(false).catch((error: Error) => {
      isBusy = false;
      if (error.name === 'AbortError') return;
      alert.textContent =
        error.name === 'InvalidStateError'
          ? 'This device already has a passkey for your account.'
          : 'No passkey was used. It was cancelled, took too long, or this device cannot provide one.';
      controls.append(alert);
      offerInAutofill();
    });
  });
  // The Back button can bring the page back as it was left, with a challenge that is spent.
  addEventListener('pageshow', ({ persisted }) => {
    if (persisted && isBusy) location.reload();
  });
  controls.hidden = false;
  offerInAutofill();
}

if (browserSupportsWebAuthn()) document.querySelectorAll<HTMLElement>('.passkey').forEach(offerPasskey);
