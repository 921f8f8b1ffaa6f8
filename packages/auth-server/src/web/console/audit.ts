import { html, type Markup } from '@keyturn/shared/service';
import { describeFields } from '../../operations/describe.js';
import { listPage } from '../../operations/entries/kinds.js';
import { auditFilters, parseSince } from '../../platform/audit/query.js';
import { searchAudit } from '../../platform/audit/store.js';
import type { Installation } from '../../platform/changes/change.js';
import { parseInput } from '../../platform/input/fields.js';
import { Form, type FormFailure } from './forms/form.js';
import { text } from './forms/simple-fields.js';
import type { ConsolePage } from './frame.js';
import { card, dataTable } from './parts.js';

const FILTERS = new Form({
  fields: [
    text('event', 'Event', { hint: 'Such as user.updated, or user' }),
    text('subject', 'Subject', { hint: 'A user, client, API or key' }),
    text('actor', 'Actor', { hint: 'Such as cli:root' }),
    text('since', 'Since', { hint: 'Such as 2h or 2026-01-31' }),
  ],
});

export function auditPage({ db, clock }: Installation): ConsolePage {
  return {
    method: 'GET',
    path: '/audit',
    async handle(context) {
      const { params } = context.pageRequest;
      const given = Object.fromEntries(FILTERS.fields.map(({ name }) => [name, params.get(name)]));
      const form = (failure?: FormFailure): Markup =>
        card(
          undefined,
          html`<form class="finder" action="${context.url('/audit')}">${FILTERS.render(context.values, undefined, failure)}<button class="quiet">Search</button></form>`,
        );
      try {
        const query = parseInput(auditFilters, { ...given, before: params.get('before') });
        const since = parseSince(query.since ?? '', clock());
        const { items, next } = await listPage(
          50,
          (limit) => searchAudit(db, { ...query, since, limit }),
          (event) => event.id,
        );
        const rows = items.map(({ at, event, actor, subject, address, details }) => [
          at,
          event,
          actor,
          subject,
          address,
          describeFields(details, '; ').slice(0, 500),
        ]);
        const table = dataTable(
          'Entries',
          ['Time', 'Event', 'Actor', 'Subject', 'Address', 'Details'],
          rows,
          'No entry matches.',
        );
        const older =
          next && html`<p><a href="${context.url('/audit', { ...given, before: next })}">Older entries</a></p>`;
        return context.show({ title: 'Audit log', content: html`${form()}${card(undefined, html`${table}${older}`)}` });
      } catch (error) {
        const failure = FILTERS.failureOf(error);
        return context.show({ title: 'Audit log', failure, content: form(failure) });
      }
    },
  };
}
