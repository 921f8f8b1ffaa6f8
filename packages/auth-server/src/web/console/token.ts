import { html } from '@keyturn/shared/service';
import { type Explanation, explainToken } from '../../operations/explain-token.js';
import type { Installation } from '../../platform/changes/change.js';
import { SECOND } from '../../platform/time.js';
import { type FormError, formError } from '../pages/layout/parts.js';
import type { View } from '../pages/page.js';
import { Form } from './forms/form.js';
import { textArea } from './forms/simple-fields.js';
import { asFormError, type ConsoleContext, type ConsolePage } from './frame.js';
import { card, factList } from './parts.js';

const FORM = new Form({ fields: [textArea('token', 'Access or refresh token', { rows: 5 })] });

/** The token is posted and never shown again, so it stays out of addresses, history and logs. */
export function tokenPages(installation: Installation): ConsolePage[] {
  function view(context: ConsoleContext, failure?: FormError, explanation?: Explanation): View {
    const input = FORM.render(new URLSearchParams());
    const { good, problems = [], notes = [], claims = {} } = explanation ?? {};
    return context.show({
      title: 'Explain a token',
      notice: good ? 'This token is valid.' : undefined,
      failure:
        failure ?? (good === false ? formError(['This token is not valid.', ...problems].join('\n'), 200) : undefined),
      content: html`${explanation && card('What it says', html`${notes.map((note) => html`<small>${note}</small>`)}${factList(withDates(claims))}`)}
        ${card(undefined, context.form('/token', {}, html`${input}<button>Explain</button>`))}`,
    });
  }

  return [
    { method: 'GET', path: '/token', handle: (context) => view(context) },
    {
      method: 'POST',
      path: '/token',
      handle: (context) =>
        explainToken(installation, context.pageRequest.params.get('token') ?? '').then(
          (explanation) => view(context, undefined, explanation),
          (error: unknown) => view(context, asFormError(error)),
        ),
    },
  ];
}

function withDates(claims: Explanation['claims']): object {
  const dates = ['iat', 'nbf', 'exp', 'auth_time'].flatMap((name) => {
    const value = claims[name];
    return typeof value === 'number' && Math.abs(value) < 1e12 ? [[name, new Date(value * SECOND)]] : [];
  });
  return { ...claims, ...Object.fromEntries(dates) };
}
