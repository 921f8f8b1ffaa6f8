// oidc-provider with Keyturn's clients, in memory, issuing JWT access tokens (RFC 9068), which it does not store.

import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import Provider, { errors } from 'oidc-provider';
import { ALL_SCOPES, APIS, ISSUER, nth, secretOf, TOKEN_TTL_SECONDS } from '../names.js';

// Nothing of Keyturn's is loaded, since it would count towards this server's memory.
const { port, clients, secret = '' } = process.env;
const accessTokenFormat = process.env.format === 'opaque' ? 'opaque' : 'jwt';
const alg = process.env.algorithm === 'RS256' ? 'RS256' : 'ES256';
const { audience, scope } = APIS[alg];
const { privateKey } =
  alg === 'RS256'
    ? generateKeyPairSync('rsa', { modulusLength: 2048 })
    : generateKeyPairSync('ec', { namedCurve: 'P-256' });

const provider = new Provider(ISSUER, {
  clients: Array.from({ length: Number(clients) }, (_, index) => ({
    client_id: nth('client', index),
    client_secret: secretOf(nth('client', index), secret),
    grant_types: ['client_credentials'],
    response_types: [],
    id_token_signed_response_alg: alg,
    scope: ALL_SCOPES,
  })),
  scopes: ALL_SCOPES.split(' '),
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  ttl: { ClientCredentials: TOKEN_TTL_SECONDS },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: accessTokenFormat === 'opaque', allowedPolicy: () => true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo(_, resource) {
        if (resource !== audience) throw new errors.InvalidTarget();
        return { audience, scope, accessTokenFormat, jwt: { sign: { alg } } };
      },
    },
  },
});

const handle = provider.callback();
createServer((request, response) => (request.url === '/readyz' ? response.end() : handle(request, response))).listen(
  Number(port),
  '127.0.0.1',
);
