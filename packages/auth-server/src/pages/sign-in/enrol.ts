import { html } from '@keyturn/shared/service';
import { renderSVG } from 'uqr';
import type { Brand } from '../../brand/brand.js';
import { type Installation, makeChange } from '../../installation/change.js';
import { PATHS } from '../../protocol/endpoint.js';
import { enrolSecondFactor } from '../../second-factor/manage.js';
import { newTotpSecret, totpStep, totpUri } from '../../second-factor/totp.js';
import { sealedValue } from '../../secrets/sealed-value.js';
import { withSecondFactor } from '../../sessions/authentication.js';
import type { SignedIn } from '../../sessions/lifecycle.js';
import { HOUR, MINUTE } from '../../time.js';
import { type Forms, STALE_FORM } from '../forms.js';
import { actorOf, type Gate, nextOf } from '../gate.js';
import { field, formView, messageView, named, type Problem, problem } from '../layout/parts.js';
import { type Page, type PageReply, type View, type Visit, withQuery } from '../page.js';

type Dependencies = { installation: Installation; forms: Forms; gate: Gate; brand: Brand };

/** Once the page is open, there is time to install an app. */
const TIME_TO_FINISH_MS = 20 * MINUTE;

export function enrolPages({ installation, forms, gate, brand }: Dependencies): Page[] {
  const draft = sealedValue<{ sessionId: string; secret: string }>(installation, 'second factor draft', HOUR);

  /** Kept in a cookie, because a phone may reload the page while the user is in their authenticator app. */
  async function draftSecret(visit: Visit, { session }: SignedIn): Promise<string> {
    const kept = await draft.open(visit.cookie('enrol'));
    if (kept?.sessionId === session.id) return kept.secret;
    const secret = newTotpSecret();
    visit.setCookie('enrol', await draft.seal({ sessionId: session.id, secret }));
    return secret;
  }

  function view(visit: Visit, { user }: SignedIn, secret: string, trouble?: Problem): View {
    const next = nextOf(visit);
    const uri = totpUri(secret, brand.name, user.definition.username);
    const svg = renderSVG(uri, { border: 4, ecc: 'M', pixelSize: 1 });
    const code = field({
      label: 'Code',
      name: 'code',
      autocomplete: 'one-time-code',
      numeric: true,
      hint: 'The six digits that the app now shows.',
    });
    const content = html`<img class="qr" alt="QR code for your authenticator app" src="data:image/svg+xml;base64,${Buffer.from(svg).toString('base64')}">
      <p class="well key"><small>Or <a href="${uri}">open the app</a>, or type this key</small><code>${secret.replace(/.{4}(?!$)/g, '$& ')}</code></p>
      ${forms.render(visit, { action: PATHS.enrol, user, hidden: { next } }, html`${code}<button>Turn on</button>`)}
      <p class="aside">Signed in as ${named(user.definition.username)} · <a href="${forms.url(gate.toSignIn({ next, fresh: true }).location)}">Use another account</a></p>`;
    return formView(
      'Set up a second factor',
      'Scan this with an authenticator app. Signing in will then ask for its code.',
      trouble,
      content,
    );
  }

  async function enrol(visit: Visit, signedIn: SignedIn, secret: string): Promise<PageReply> {
    const { user, session } = signedIn;
    if (!forms.isGenuine(visit, user)) return view(visit, signedIn, secret, problem(STALE_FORM, 403));
    const step = totpStep(secret, visit.params.get('code') ?? '', installation.clock());
    if (step === undefined)
      return view(
        visit,
        signedIn,
        secret,
        problem("That code is wrong. Check that your phone's clock is right, and try again."),
      );

    const enrolled = await makeChange(installation, actorOf(visit, user), (change) =>
      enrolSecondFactor(change, user, secret, step),
    );
    if (enrolled === undefined) return { location: nextOf(visit) };
    visit.setCookie('enrol', undefined);
    await gate.signIn(visit, enrolled.user, withSecondFactor(session.authentication));
    return recoveryCodesView(enrolled.codes, forms.url(nextOf(visit)));
  }

  const whenAllowed =
    (
      slackMs: number,
      step: (visit: Visit, signedIn: SignedIn, secret: string) => PageReply | Promise<PageReply>,
    ): Page['handle'] =>
    async (visit) => {
      const next = nextOf(visit);
      const signedIn = await gate.unfinished(visit);
      if (signedIn?.user.hasSecondFactor) return { location: next };
      if (signedIn === undefined || signedIn.session.authentication.at < gate.recently - slackMs) {
        return gate.toSignIn({ next: withQuery(PATHS.enrol, { next }), loginHint: signedIn?.user.definition.username });
      }
      return step(visit, signedIn, await draftSecret(visit, signedIn));
    };

  return [
    { method: 'GET', path: PATHS.enrol, handle: whenAllowed(0, view) },
    { method: 'POST', path: PATHS.enrol, handle: whenAllowed(TIME_TO_FINISH_MS, enrol) },
  ];
}

export function recoveryCodesView(codes: string[], nextUrl: string): View {
  return messageView(
    'Save your recovery codes',
    'Each one signs you in once if you lose your phone. They are shown only now.',
    html`<ul class="codes well">${codes.map((code) => html`<li><code>${code}</code></li>`)}</ul><a class="button" href="${nextUrl}">Continue</a>`,
  );
}
