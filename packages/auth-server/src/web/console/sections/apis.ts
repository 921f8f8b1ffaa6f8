import { apiInput, type ScopeDefinition } from '../../../model/apis/definition.js';
import type { ApiView } from '../../../operations/entries/apis.js';
import { APIS } from '../../../operations/entries/kinds.js';
import { joinNames, splitNames } from '../../../platform/input/names.js';
import { controlsOf } from '../forms/declared-fields.js';
import type { Described, FormField } from '../forms/field.js';
import { Form } from '../forms/form.js';
import { table } from '../forms/list-fields.js';
import { apiCard, newApiCard, olderSecretEffect } from '../views/connections.js';
import type { Section } from './section.js';

const scopes = (field: Described): FormField<ScopeDefinition[]> =>
  table({
    ...field,
    columns: { name: 'Scope', description: 'Shown to users as', roles: 'Only for roles' },
    toRows: (stored) =>
      stored.map(({ name, description = '', roles = [] }) => ({ name, description, roles: joinNames(roles) })),
    fromRows: (rows) => rows.map(({ roles, ...rest }) => ({ ...rest, ...(roles && { roles: splitNames(roles) }) })),
  });

const NEW_FORM = new Form(...controlsOf(apiInput, { custom: { scopes } }));
const EDIT_FORM = new Form(...controlsOf(apiInput, { custom: { scopes }, without: ['name'] }));

export const API_SECTION: Section<ApiView> = {
  collection: APIS,
  title: 'APIs',
  noun: 'API',
  addLabel: 'Add an API',
  lead: 'An API accepts tokens, and defines the scopes that apps can ask for.',
  columns: {
    Audience: (api) => api.audience,
    Scopes: (api) => api.scopes.map(({ name }) => name),
    'Token lifetime': (api) => api.token_ttl,
  },
  newForm: () => NEW_FORM,
  created: ({ issuer }, api, { generated }) => newApiCard(issuer, api, generated?.secret),
  editForm: () => EDIT_FORM,
  cards: ({ issuer }, api) => ({ after: apiCard(issuer, api) }),
  actions: { 'rotate-secret': { label: 'Rotate secret', alsoEnds: olderSecretEffect } },
};
