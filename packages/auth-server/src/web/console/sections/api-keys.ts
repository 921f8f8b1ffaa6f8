import { API_KEYS } from '../../../operations/entries/kinds.js';
import type { FormField } from '../forms/field.js';
import { Form } from '../forms/form.js';
import { picker } from '../forms/list-fields.js';
import { asTheyAre, select, text } from '../forms/simple-fields.js';
import type { Section } from './section.js';

const description = text('description', 'Description', { hint: 'What it is for' });

const scope = (api?: unknown): FormField =>
  picker({
    name: 'scope',
    label: 'Scopes',
    separator: ' ',
    other: 'Add scopes',
    options: ({ apis, scopes }) =>
      scopes
        .filter((each) => (api === undefined ? apis.includes(each.api) : each.api === api))
        .map((each) => ({ value: each.name, note: `Of the API ${each.api}` })),
  });

const NEW_FORM = new Form({
  fields: [
    select('api', 'API', ({ apis }) => asTheyAre(apis)),
    text('user', 'Owning user', { hint: 'Their user name' }),
    text('client', 'Or owning app', { hint: 'Its client id' }),
    text('expires_in', 'Expires in', { hint: 'Such as 90d. By default never.' }),
    description,
    scope(),
  ],
});

export const API_KEY_SECTION: Section = {
  collection: API_KEYS,
  title: 'API keys',
  noun: 'API key',
  addLabel: 'Add an API key',
  lead: 'A fixed key for a script that cannot use OAuth. It works at one API.',
  columns: {
    Description: (key) => key.description,
    API: (key) => key.api,
    Owner: (key) => key.user ?? key.client,
    Scopes: (key) => key.scope,
    'Last used': (key) => key.last_used_at,
  },
  newForm: () => NEW_FORM,
  editForm: ({ state, api }) =>
    state === 'revoked'
      ? undefined
      : new Form({
          fields: [description, text('expires_in', 'New lifetime', { hint: 'From now, such as 90d' }), scope(api)],
        }),
  actions: { revoke: { label: 'Revoke', isFor: ({ state }) => state !== 'revoked' } },
};
