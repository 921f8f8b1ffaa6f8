import { isIP } from 'node:net';
import { parseScope, SIGNING_ALGORITHMS, type SigningAlgorithm } from '@keyturn/shared';
import { z } from 'zod';
import {
  lineOfText,
  scopeField,
  secretField,
  secureUrlField,
  storedDuration,
  uniqueList,
} from '../../platform/input/fields.js';
import { keySetField } from '../../platform/input/public-key.js';
import { MINUTE } from '../../platform/time.js';
import { looksLikeUserId } from '../users/names.js';
import { CLIENT_TYPES, DEVICE_GRANT, fillFromType } from './client-types.js';
import { exchangeRuleField, workloadField } from './delegation-fields.js';
import { normalizeDn } from './distinguished-name.js';
import { redirectUriProblem } from './redirect-uris.js';
import { signInFields } from './sign-in-fields.js';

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

export const clientFields = z.strictObject({
  client_id: lineOfText(200)
    .regex(/^(?!-)[\x20-\x7e]*$/, 'must be printable ASCII that does not start with a hyphen')
    .refine((id) => !looksLikeUserId(id), "has the form of a user's id; choose another"),
  client_name: lineOfText(200).optional(),
  type: z.enum(CLIENT_TYPES).optional(),
  token_endpoint_auth_method: z.enum(AUTH_METHODS).default('client_secret_basic'),
  grant_types: uniqueList(z.enum(GRANT_TYPES), 20).refine((types) => types.length > 0, 'must not be empty'),
  scope: scopeField.default(''),
  redirect_uris: uniqueList(redirectUri, 100).optional(),
  post_logout_redirect_uris: uniqueList(redirectUri, 100).optional(),
  allowed_origins: uniqueList(origin, 100).optional(),
  application_type: z.enum(['web', 'native']).optional(),
  response_types: uniqueList(z.literal('code'), 1).optional(),
  id_token_signed_response_alg: z.enum(SIGNING_ALGORITHMS).optional(),
  first_party: z.boolean().optional(),
  require_pkce: z.boolean().optional(),
  jwks: keySetField.optional(),
  jwks_uri: secureUrlField.optional(),
  tls_client_auth_subject_dn: lineOfText(1000)
    .refine((dn) => normalizeDn(dn) !== undefined, 'must be a name such as CN=reports,O=Example')
    .optional(),
  tls_client_auth_san_dns: lineOfText(255)
    .regex(/^[\w-]+(\.[\w-]+)*$/, 'must be a host name')
    .optional(),
  tls_client_auth_san_uri: lineOfText(1000).optional(),
  tls_client_auth_san_ip: lineOfText(45)
    .refine((ip) => isIP(ip) !== 0 && !ip.includes('%'), 'must be an IP address')
    .optional(),
  tls_client_auth_san_email: lineOfText(254).optional(),
  tls_client_certificate_bound_access_tokens: z.boolean().optional(),
  dpop_bound_access_tokens: z.boolean().optional(),
  require_pushed_authorization_requests: z.boolean().optional(),
  workloads: z.array(workloadField).max(100).optional(),
  token_exchange: z.array(exchangeRuleField).max(100).optional(),
  self_registered: z.boolean().optional(),
  ...signInFields,
  client_secret: secretField.optional(),
  disabled: z.boolean().optional(),
});

export type ClientInput = z.output<typeof clientFields>;
export type ClientDefinition = Omit<ClientInput, 'client_secret' | 'disabled'>;

export const clientInput = z.preprocess(fillFromType, clientFields.superRefine(checkTogether));

function checkTogether(client: ClientInput, context: z.RefinementCtx): void {
  const refuse = (field: string, message: string): void => context.addIssue({ code: 'custom', path: [field], message });
  if (!usesSecret(client) && client.client_secret !== undefined) {
    refuse('client_secret', `cannot be used with the token_endpoint_auth_method ${client.token_endpoint_auth_method}`);
  }
  if (isPublic(client) && client.grant_types.includes('client_credentials')) {
    refuse('grant_types', 'cannot have client_credentials when token_endpoint_auth_method is none');
  }
  const method = client.token_endpoint_auth_method;
  if (
    CERTIFICATE_NAMES.filter((field) => client[field] !== undefined).length !== Number(method === 'tls_client_auth')
  ) {
    refuse(
      'token_endpoint_auth_method',
      `tls_client_auth needs exactly one of these fields, and other methods allow none: ${CERTIFICATE_NAMES.join(', ')}`,
    );
  }
  if (method === 'self_signed_tls_client_auth' && !client.jwks?.keys.some((key) => key.x5c !== undefined)) {
    refuse('jwks', 'must hold a certificate for self_signed_tls_client_auth');
  }
  if (method === 'private_key_jwt' && (client.jwks === undefined) === (client.jwks_uri === undefined)) {
    refuse('jwks', 'private_key_jwt needs either jwks or jwks_uri, but not both');
  }
  for (const [field, grant] of [
    ['workloads', JWT_BEARER_GRANT],
    ['token_exchange', TOKEN_EXCHANGE_GRANT],
  ] as const) {
    if (client.grant_types.includes(grant) !== Boolean(client[field]?.length))
      refuse(field, `is required with the grant type ${grant}, and not allowed without it`);
  }
  if (client.token_exchange && isPublic(client)) refuse('token_exchange', 'is only for a confidential client');
  const unheld = client.token_exchange
    ?.flatMap(({ scopes }) => Object.keys(scopes))
    .find((scope) => !parseScope(String(client.scope)).includes(scope));
  if (unheld !== undefined) refuse('scope', `must include ${unheld}, because token_exchange grants it`);
  if (client.require_pkce === false && (isPublic(client) || isNative(client))) {
    refuse('require_pkce', 'can be false only for a confidential web client');
  }
  for (const field of ['redirect_uris', 'post_logout_redirect_uris'] as const) {
    if (!isNative(client) && client[field]?.some((uri) => !/^https?:/i.test(uri)))
      refuse(field, 'can use a custom scheme only when application_type is native');
  }
  if (client.grant_types.includes('authorization_code') && !client.redirect_uris?.length) {
    refuse('redirect_uris', 'is required for the authorization_code grant');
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
  return id_token_ttl === undefined ? 10 * MINUTE : storedDuration(id_token_ttl);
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

/** RS256 is the one that OpenID Connect libraries expect unless told otherwise. */
export function idTokenAlgorithm(client: Pick<ClientDefinition, 'id_token_signed_response_alg'>): SigningAlgorithm {
  return client.id_token_signed_response_alg ?? 'RS256';
}

export function allowedOrigins({ allowed_origins, redirect_uris = [] }: ClientDefinition): string[] {
  return allowed_origins ?? redirect_uris.filter((uri) => /^https?:/.test(uri)).map((uri) => new URL(uri).origin);
}
