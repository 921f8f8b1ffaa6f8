import { isIP } from 'node:net';
import { parseScope, SIGNING_ALGORITHMS, type SigningAlgorithm } from '@keyturn/shared';
import { z } from 'zod';
import type { Problem } from '../../platform/errors/problems.js';
import { declared, disabledField } from '../../platform/input/declaration.js';
import {
  addProblem,
  lineOfText,
  scopeField,
  secretField,
  secureUrlField,
  storedDuration,
  uniqueList,
} from '../../platform/input/fields.js';
import { keySetField } from '../../platform/input/public-key.js';
import { looksLikeUserId } from '../users/names.js';
import { CLIENT_TYPE_NAMES, CLIENT_TYPES, DEVICE_GRANT, fillFromType } from './client-types.js';
import { exchangeRuleField, workloadField } from './delegation-fields.js';
import { normalizeDn } from './distinguished-name.js';
import { redirectUriProblem } from './redirect-uris.js';
import { DEFAULT_LIFETIMES, GROUPS, signInFields } from './sign-in-fields.js';

export const JWT_BEARER_GRANT = 'urn:ietf:params:oauth:grant-type:jwt-bearer';
export const TOKEN_EXCHANGE_GRANT = 'urn:ietf:params:oauth:grant-type:token-exchange';

const GRANT_TYPES = [
  'client_credentials',
  'password',
  'refresh_token',
  'authorization_code',
  DEVICE_GRANT,
  JWT_BEARER_GRANT,
  TOKEN_EXCHANGE_GRANT,
] as const;
const AUTH_METHODS = [
  'client_secret_basic',
  'client_secret_post',
  'private_key_jwt',
  'tls_client_auth',
  'self_signed_tls_client_auth',
  'none',
] as const;

const redirectUri = lineOfText(2000).superRefine((uri, context) => {
  const problem = redirectUriProblem(uri);
  if (problem !== undefined) context.addIssue(problem);
});

const origin = lineOfText(300)
  .overwrite((text) => text.replace(/\/$/, ''))
  .refine((text) => {
    const url = URL.parse(text);
    return url !== null && url.host !== '' && !text.includes('*') && `${url.protocol}//${url.host}` === text;
  }, 'must be an origin as browsers send it, such as https://app.example: lower case, without a path or a default port');

const CERTIFICATE_NAMES = [
  'tls_client_auth_subject_dn',
  'tls_client_auth_san_dns',
  'tls_client_auth_san_uri',
  'tls_client_auth_san_ip',
  'tls_client_auth_san_email',
] as const;

/** The one that OpenID Connect libraries expect unless told otherwise. */
const DEFAULT_ID_TOKEN_ALGORITHM = 'RS256';

const NESTED = { none: 'Its rules nest too deeply for a command line.' };

/** An export writes the fields in this order. */
export const clientFields = z.strictObject({
  client_id: declared(
    lineOfText(200)
      .regex(/^(?!-)[\x20-\x7e]*$/, 'must be printable ASCII that does not start with a hyphen')
      .refine((id) => !looksLikeUserId(id), "has the form of a user's id; choose another"),
    {
      label: 'Client id',
      help: 'What the app calls itself, such as wiki',
      flag: { none: "It is the command's argument." },
    },
  ),
  client_name: declared(lineOfText(200).optional(), { label: 'Display name', help: 'What users see' }),
  type: declared(z.enum(CLIENT_TYPES).optional(), {
    label: 'Type',
    choices: CLIENT_TYPE_NAMES,
    group: GROUPS.signIn,
    order: 100,
    flag: { value: 'type', help: 'fills in authentication, grant types and scopes' },
    control: { unset: 'None' },
  }),
  token_endpoint_auth_method: declared(z.enum(AUTH_METHODS).default('client_secret_basic'), {
    label: 'Authentication',
    choices: {
      client_secret_basic: 'Secret',
      client_secret_post: 'Secret, in the body',
      private_key_jwt: 'Private key',
      tls_client_auth: 'Certificate',
      self_signed_tls_client_auth: 'Self-signed certificate',
      none: 'None',
    },
    group: GROUPS.keys,
    order: 300,
    flag: {
      value: 'method',
      help: 'how it authenticates, if not as its type does; none for a public client, which cannot keep a secret',
    },
  }),
  grant_types: declared(
    uniqueList(z.enum(GRANT_TYPES), 20).refine((types) => types.length > 0, 'must not be empty'),
    {
      label: 'Grant types',
      choices: {
        authorization_code: 'Sign-in in a browser',
        refresh_token: 'Refresh tokens',
        [DEVICE_GRANT]: 'Sign-in with a device code',
        client_credentials: 'Its own tokens',
        password: "Users' passwords",
        [JWT_BEARER_GRANT]: "A workload's token",
        [TOKEN_EXCHANGE_GRANT]: 'Token exchange',
      },
      group: GROUPS.signIn,
      order: 115,
      flag: {
        alias: 'grant-type',
        separator: 'spaces or commas',
        help: 'the grant types that it may use, such as client_credentials; required without --type',
      },
    },
  ),
  scope: declared(scopeField.default(''), {
    label: 'Scopes',
    help: 'What it may ask for.',
    flag: { help: 'the scopes that it may ask for beside those of its type' },
  }),
  redirect_uris: declared(uniqueList(redirectUri, 100).optional(), {
    label: 'Redirect URIs',
    help: 'Where users come back to after signing in. The app calls it a callback URL.',
    group: GROUPS.signIn,
    order: 120,
    flag: { alias: 'redirect-uri', value: 'uris' },
  }),
  post_logout_redirect_uris: declared(uniqueList(redirectUri, 100).optional(), {
    label: 'Redirect URIs after signing out',
    help: 'Optional.',
    group: GROUPS.signIn,
    order: 125,
    flag: { alias: 'post-logout-redirect-uri', value: 'uris' },
  }),
  allowed_origins: declared(uniqueList(origin, 100).optional(), {
    label: 'Allowed origins',
    help: 'For CORS. By default those of the redirect URIs.',
    group: GROUPS.signIn,
    order: 150,
    flag: {
      value: 'origins',
      help: 'allowed origins for CORS; by default those of the redirect URIs, and "" allows none',
    },
  }),
  application_type: declared(z.enum(['web', 'native']).optional(), {
    label: 'Runs on',
    choices: { web: 'The web', native: "The user's device" },
    group: GROUPS.signIn,
    order: 105,
    flag: { value: 'type', help: 'where it runs, by default native for a public client' },
  }),
  response_types: declared(uniqueList(z.literal('code'), 1).optional(), {
    label: 'Response types',
    flag: { none: 'It has one possible value.' },
    control: { none: 'It has one possible value.' },
  }),
  id_token_signed_response_alg: declared(z.enum(SIGNING_ALGORITHMS).optional(), {
    label: 'ID token algorithm',
    default: DEFAULT_ID_TOKEN_ALGORITHM,
    group: GROUPS.tokens,
    order: 205,
    flag: { value: 'alg' },
  }),
  first_party: declared(z.boolean().optional(), {
    label: 'Skip the consent page',
    help: 'For your own apps.',
    group: GROUPS.signIn,
    order: 130,
  }),
  require_pkce: declared(z.boolean().optional(), {
    label: 'Requires PKCE',
    help: 'By default yes, except for a web app',
    group: GROUPS.signIn,
    order: 110,
    control: { hasThreeStates: true },
  }),
  jwks: declared(keySetField.optional(), {
    label: 'Public keys',
    help: 'For a private key or a self-signed certificate, in PEM or as a JWK set.',
    group: GROUPS.keys,
    order: 310,
    flag: { help: 'its public keys: a JWK set, or one key or certificate in PEM' },
  }),
  jwks_uri: declared(secureUrlField.optional(), {
    label: 'Key set (JWKS) URL',
    help: 'For a private key',
    group: GROUPS.keys,
    order: 305,
    flag: { value: 'url', help: 'the URL of its public keys, instead of --jwks' },
  }),
  tls_client_auth_subject_dn: declared(
    lineOfText(1000)
      .refine((dn) => normalizeDn(dn) !== undefined, 'must be a name such as CN=reports,O=Example')
      .optional(),
    {
      label: 'Certificate subject',
      help: 'For a certificate, give one of these five',
      group: GROUPS.keys,
      order: 315,
      flag: { value: 'dn', help: "its certificate's subject; for tls_client_auth, give this or one of the next four" },
    },
  ),
  tls_client_auth_san_dns: declared(
    lineOfText(255)
      .regex(/^[\w-]+(\.[\w-]+)*$/, 'must be a host name')
      .optional(),
    { label: 'Certificate host name', group: GROUPS.keys, flag: { value: 'host' } },
  ),
  tls_client_auth_san_uri: declared(lineOfText(1000).optional(), {
    label: 'Certificate URI',
    group: GROUPS.keys,
    flag: { value: 'uri' },
  }),
  tls_client_auth_san_ip: declared(
    lineOfText(45)
      .refine((ip) => isIP(ip) !== 0 && !ip.includes('%'), 'must be an IP address')
      .optional(),
    { label: 'Certificate IP address', group: GROUPS.keys, flag: { value: 'address' } },
  ),
  tls_client_auth_san_email: declared(lineOfText(254).optional(), {
    label: 'Certificate e-mail address',
    group: GROUPS.keys,
    flag: { value: 'address' },
  }),
  tls_client_certificate_bound_access_tokens: declared(z.boolean().optional(), {
    label: 'Bound to its certificate',
    help: 'By default if it authenticates with one',
    group: GROUPS.tokens,
    order: 230,
    control: { hasThreeStates: true },
  }),
  dpop_bound_access_tokens: declared(z.boolean().optional(), {
    label: 'Requires DPoP',
    help: 'Its tokens must be bound to a key.',
    group: GROUPS.tokens,
    order: 235,
  }),
  require_pushed_authorization_requests: declared(z.boolean().optional(), {
    label: 'Requires pushed requests',
    help: 'PAR, RFC 9126',
    group: GROUPS.signIn,
    order: 135,
  }),
  workloads: declared(z.array(workloadField).max(100).optional(), {
    label: 'Workloads',
    help: 'A list, each with issuer, audience and subject.',
    group: GROUPS.delegation,
    flag: NESTED,
  }),
  token_exchange: declared(z.array(exchangeRuleField).max(100).optional(), {
    label: 'Token exchange rules',
    help: 'A list, each with from, to and scopes.',
    group: GROUPS.delegation,
    flag: NESTED,
  }),
  self_registered: declared(z.boolean().optional(), {
    label: 'Self-registered',
    help: 'False to treat a client that registered itself as one that you created',
    control: { none: 'Keyturn sets it.' },
  }),
  ...signInFields,
  client_secret: declared(secretField.optional(), {
    label: 'Client secret',
    flag: { secret: 'secret' },
    control: { none: 'The console generates secrets.' },
  }),
  disabled: disabledField,
});

export type ClientInput = z.output<typeof clientFields>;
export type ClientDefinition = Omit<ClientInput, 'client_secret' | 'disabled'>;

export const clientInput = z.preprocess(fillFromType, clientFields.superRefine(checkTogether));

function checkTogether(client: ClientInput, context: z.RefinementCtx): void {
  const refuse = (field: string, problem: Problem | string): void =>
    addProblem(context, [field], typeof problem === 'string' ? { code: 'rule', predicate: problem } : problem);
  if (!usesSecret(client) && client.client_secret !== undefined) {
    refuse('client_secret', { code: 'not_with_method', method: client.token_endpoint_auth_method });
  }
  if (isPublic(client) && client.grant_types.includes('client_credentials')) {
    refuse('grant_types', { code: 'public_client_credentials' });
  }
  const method = client.token_endpoint_auth_method;
  if (
    CERTIFICATE_NAMES.filter((field) => client[field] !== undefined).length !== Number(method === 'tls_client_auth')
  ) {
    refuse('token_endpoint_auth_method', { code: 'one_certificate_name', fields: CERTIFICATE_NAMES });
  }
  if (method === 'self_signed_tls_client_auth' && !client.jwks?.keys.some((key) => key.x5c !== undefined)) {
    refuse('jwks', { code: 'needs_certificate' });
  }
  if (method === 'private_key_jwt' && (client.jwks === undefined) === (client.jwks_uri === undefined)) {
    refuse('jwks', { code: 'one_key_source' });
  }
  for (const [field, grant] of [
    ['workloads', JWT_BEARER_GRANT],
    ['token_exchange', TOKEN_EXCHANGE_GRANT],
  ] as const) {
    if (client.grant_types.includes(grant) !== Boolean(client[field]?.length))
      refuse(field, { code: 'only_with_grant', grant });
  }
  if (client.token_exchange && isPublic(client)) refuse('token_exchange', 'is only for a confidential client');
  const unheld = client.token_exchange
    ?.flatMap(({ scopes }) => Object.keys(scopes))
    .find((scope) => !parseScope(String(client.scope)).includes(scope));
  if (unheld !== undefined) refuse('scope', { code: 'scope_of_exchange', scope: unheld });
  if (client.require_pkce === false && (isPublic(client) || isNative(client))) {
    refuse('require_pkce', 'can be false only for a confidential web client');
  }
  for (const field of ['redirect_uris', 'post_logout_redirect_uris'] as const) {
    if (!isNative(client) && client[field]?.some((uri) => !/^https?:/i.test(uri)))
      refuse(field, { code: 'custom_scheme' });
  }
  if (client.grant_types.includes('authorization_code') && !client.redirect_uris?.length) {
    refuse('redirect_uris', { code: 'required_for_grant', grant: 'authorization_code' });
  }
  if (client.refresh_token_rotation === false && isPublic(client) && !hasBoundTokens(client))
    refuse(
      'refresh_token_rotation',
      'can be false only for a confidential client, or one whose tokens must be bound to a key or certificate',
    );
  // OpenID Connect Back-Channel Logout 1.0 section 2.2.
  if (isPublic(client) && !secureUrlField.optional().safeParse(client.backchannel_logout_uri).success)
    refuse('backchannel_logout_uri', 'must use https for a public client, except on loopback');
}

type WithAuthMethod = { token_endpoint_auth_method: string };

export function isPublic(client: WithAuthMethod): boolean {
  return client.token_endpoint_auth_method === 'none';
}

export function usesCertificate(client: WithAuthMethod): boolean {
  return client.token_endpoint_auth_method.endsWith('tls_client_auth');
}

export function usesSecret(client: WithAuthMethod): boolean {
  return client.token_endpoint_auth_method.startsWith('client_secret_');
}

/** A client that authenticates with a certificate gets bound tokens unless it is set up otherwise. */
export function bindsToCertificate(client: ClientDefinition): boolean {
  return client.tls_client_certificate_bound_access_tokens ?? usesCertificate(client);
}

function hasBoundTokens(client: ClientDefinition): boolean {
  return client.dpop_bound_access_tokens === true || bindsToCertificate(client);
}

/** Such a client's codes and refresh tokens are useless without its credentials. */
function isConfidentialWebApp(client: ClientDefinition): boolean {
  return client.type === 'web' && !isPublic(client) && !isNative(client);
}

export function requiresPkce(client: ClientDefinition): boolean {
  return client.require_pkce ?? !isConfidentialWebApp(client);
}

export function rotatesRefreshTokens(client: ClientDefinition): boolean {
  return client.refresh_token_rotation ?? !isConfidentialWebApp(client);
}

export function idTokenTtlMs({ id_token_ttl }: Pick<ClientDefinition, 'id_token_ttl'>): number {
  return storedDuration(id_token_ttl ?? DEFAULT_LIFETIMES.id_token_ttl);
}

export function skipsConsent(client: ClientDefinition): boolean {
  return client.first_party === true && !client.self_registered;
}

/** An app on the user's device, to which RFC 8252 applies. */
export function isNative(client: WithAuthMethod & { application_type?: string | undefined }): boolean {
  return client.application_type === undefined ? isPublic(client) : client.application_type === 'native';
}

export function displayName(client: Pick<ClientDefinition, 'client_id' | 'client_name'>): string {
  return client.client_name ?? client.client_id;
}

export function idTokenAlgorithm(client: Pick<ClientDefinition, 'id_token_signed_response_alg'>): SigningAlgorithm {
  return client.id_token_signed_response_alg ?? DEFAULT_ID_TOKEN_ALGORITHM;
}

export function allowedOrigins({ allowed_origins, redirect_uris = [] }: ClientDefinition): string[] {
  return allowed_origins ?? redirect_uris.filter((uri) => /^https?:/.test(uri)).map((uri) => new URL(uri).origin);
}
