import { SIGNING_ALGORITHMS } from '@keyturn/shared';
import { IDENTITY_SCOPES, MEMBERSHIP_SCOPES } from '../../../model/apis/scopes.js';
import { type ClientType, DEVICE_GRANT } from '../../../model/clients/client-types.js';
import { type ClientDefinition, JWT_BEARER_GRANT, TOKEN_EXCHANGE_GRANT } from '../../../model/clients/definition.js';
import type { FormField } from '../forms/field.js';
import { type FieldGroup, Form } from '../forms/form.js';
import { namePicker, picker } from '../forms/list-fields.js';
import { asTheyAre, checkbox, lines, select, text, textArea, yaml, yesOrNo } from '../forms/simple-fields.js';

export const APP_TYPES: Record<ClientType, { label: string; about: string }> = {
  web: { label: 'Web app', about: 'Runs on a server, and keeps a secret. Such as Grafana, a wiki, or your own site.' },
  spa: { label: 'Single-page app', about: 'Runs in the browser alone, and has no secret.' },
  native: { label: 'Mobile or desktop app', about: "Runs on the user's device, and signs in through its browser." },
  device: { label: 'TV or command line', about: 'Shows a code, which the user enters on another device.' },
  service: { label: 'Service', about: 'Calls APIs as itself, with no user: machine-to-machine.' },
};

const GRANT_TYPES: Record<ClientDefinition['grant_types'][number], string> = {
  authorization_code: 'Sign-in in a browser',
  refresh_token: 'Refresh tokens',
  [DEVICE_GRANT]: 'Sign-in with a device code',
  client_credentials: 'Its own tokens',
  password: "Users' passwords",
  [JWT_BEARER_GRANT]: "A workload's token",
  [TOKEN_EXCHANGE_GRANT]: 'Token exchange',
};

const clientId = text('client_id', 'Client id', { required: true, hint: 'What the app calls itself, such as wiki' });
const clientName = text('client_name', 'Display name', { hint: 'What users see' });

const grantTypes = picker({
  name: 'grant_types',
  label: 'Grant types',
  words: GRANT_TYPES,
  options: () => Object.entries(GRANT_TYPES).map(([value, label]) => ({ value, label, note: value.split(':').at(-1) })),
});

const authentication = select('token_endpoint_auth_method', 'Authentication', {
  client_secret_basic: 'Secret',
  client_secret_post: 'Secret, in the body',
  private_key_jwt: 'Private key',
  tls_client_auth: 'Certificate',
  self_signed_tls_client_auth: 'Self-signed certificate',
  none: 'None',
} satisfies Record<ClientDefinition['token_endpoint_auth_method'], string>);

const SIGN_IN = [
  {
    ...lines(
      'redirect_uris',
      'Redirect URIs',
      'Where users come back to after signing in. The app calls it a callback URL.',
    ),
    words: GRANT_TYPES,
  },
  lines('post_logout_redirect_uris', 'Redirect URIs after signing out', 'Optional.'),
  checkbox('first_party', 'Skip the consent page', 'For your own apps.'),
];

const ADMISSION = [
  namePicker('roles', {
    name: 'allowed_roles',
    label: 'Allowed roles',
    hint: 'With no role and no group chosen, everyone may sign in.',
  }),
  namePicker('groups', { name: 'allowed_groups', label: 'Allowed groups' }),
];

function scopePicker(type: ClientType | undefined): FormField {
  const given = type === 'service' ? [] : type ? ['address', 'phone'] : [...IDENTITY_SCOPES, ...MEMBERSHIP_SCOPES];
  return picker({
    name: 'scope',
    label: 'Scopes',
    hint:
      type && type !== 'service'
        ? "What it may ask for, beside the user's name, e-mail address, roles and groups."
        : 'What it may ask for.',
    separator: ' ',
    other: 'Add scopes',
    options: ({ scopes }) => [
      ...scopes.map(({ name, api, description }) => ({ value: name, note: description ?? `Of the API ${api}` })),
      ...given.map((value) => ({ value, note: 'About the user' })),
    ],
  });
}

function mainFields(type: ClientType | undefined): FormField[] {
  if (type === undefined) return [clientName, authentication, grantTypes, ...SIGN_IN, scopePicker(type), ...ADMISSION];
  const signIn = type === 'service' || type === 'device' ? [] : SIGN_IN;
  return [clientName, ...signIn, scopePicker(type), ...(type === 'service' ? [] : ADMISSION)];
}

const FOLDED: FieldGroup[] = [
  {
    fold: 'Type and sign-in',
    fields: [
      select('type', 'Type', {
        '': 'None',
        ...Object.fromEntries(Object.entries(APP_TYPES).map(([type, { label }]) => [type, label])),
      }),
      select('application_type', 'Runs on', { '': 'Default', web: 'The web', native: "The user's device" }),
      yesOrNo('require_pkce', 'Requires PKCE', 'By default yes, except for a web app'),
      grantTypes,
      ...SIGN_IN,
      checkbox('require_pushed_authorization_requests', 'Requires pushed requests', 'PAR, RFC 9126'),
      ...ADMISSION,
      lines('allowed_origins', 'Allowed origins', 'For CORS. By default those of the redirect URIs.'),
      text('backchannel_logout_uri', 'Back-channel logout URI', { hint: 'Told when a user signs out' }),
      checkbox('backchannel_logout_session_required', 'Logout needs the session id', 'It is always sent.'),
    ],
  },
  {
    fold: 'Tokens',
    fields: [
      text('id_token_ttl', 'ID token lifetime', { hint: '10m by default' }),
      select('id_token_signed_response_alg', 'ID token algorithm', {
        '': 'Default (RS256)',
        ...asTheyAre(SIGNING_ALGORITHMS),
      }),
      text('refresh_token_ttl', 'Refresh token lifetime', { hint: 'While unused, such as 30d' }),
      text('refresh_token_max_age', 'Longest sign-in', { hint: 'However often it is refreshed' }),
      text('refresh_token_grace', 'Refresh grace', { hint: 'How long a retry is no reuse' }),
      yesOrNo('refresh_token_rotation', 'Refresh tokens rotate', 'By default yes, except for a web app'),
      yesOrNo(
        'tls_client_certificate_bound_access_tokens',
        'Bound to its certificate',
        'By default if it authenticates with one',
      ),
      checkbox('dpop_bound_access_tokens', 'Requires DPoP', 'Its tokens must be bound to a key.'),
      picker({
        name: 'user_claims',
        label: 'Claims about the user',
        hint: 'In its ID tokens and userinfo, whatever scopes it asks for.',
        options: () => ['email', 'groups', 'roles'].map((value) => ({ value })),
        other: 'Add attributes',
      }),
    ],
  },
  {
    fold: 'Keys and certificates',
    fields: [
      authentication,
      text('jwks_uri', 'Key set (JWKS) URL', { hint: 'For a private key' }),
      textArea('jwks', 'Public keys', {
        hint: 'For a private key or a self-signed certificate, in PEM or as a JWK set.',
      }),
      text('tls_client_auth_subject_dn', 'Certificate subject', { hint: 'For a certificate, give one of these five' }),
      text('tls_client_auth_san_dns', 'Certificate host name'),
      text('tls_client_auth_san_uri', 'Certificate URI'),
      text('tls_client_auth_san_ip', 'Certificate IP address'),
      text('tls_client_auth_san_email', 'Certificate e-mail address'),
    ],
  },
  {
    fold: 'Workloads and token exchange',
    fields: [
      yaml('workloads', 'Workloads', 'A list, each with issuer, audience and subject.'),
      yaml('token_exchange', 'Token exchange rules', 'A list, each with from, to and scopes.'),
    ],
  },
];

/** What the type needs comes first, and every other field is folded away. */
function groupsFor(type: ClientType | undefined): FieldGroup[] {
  const main = mainFields(type);
  return [
    { fields: main },
    ...FOLDED.map(({ fold, fields }) => ({ fold, fields: fields.filter((field) => !main.includes(field)) })),
  ];
}

export function newClientForm(type: ClientType | undefined): Form {
  const [, ...folded] = groupsFor(type);
  return new Form({ fields: [clientId, ...mainFields(type)] }, ...(type ? [] : folded));
}

export function editClientForm(type: ClientType | undefined): Form {
  return new Form(...groupsFor(type));
}
