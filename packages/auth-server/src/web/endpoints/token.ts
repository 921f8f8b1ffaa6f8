import type { SigningAlgorithm } from '@keyturn/shared';
import { noteInSpan } from '@keyturn/shared/service';
import type { ApiCatalog } from '../../model/apis/catalog.js';
import type { Client } from '../../model/clients/catalog.js';
import { idTokenAlgorithm } from '../../model/clients/definition.js';
import { getsIdTokens } from '../../model/clients/scopes.js';
import type { Replica } from '../../model/replica/replica.js';
import { checkGrantType } from '../../oauth/access/admission.js';
import { requestedAudiences, requestedScopes } from '../../oauth/access/resolve.js';
import type { ClientAuthenticator } from '../../oauth/client-authentication/authenticate.js';
import type { GrantRequest, GrantType } from '../../oauth/grant-types/grant-type.js';
import { mintIdToken } from '../../oauth/openid/id-token.js';
import type { Endpoint } from '../../oauth/protocol/endpoint.js';
import type { Params } from '../../oauth/protocol/params.js';
import type { ClientUseLog } from '../../oauth/registration/upkeep.js';
import { type Binding, confirmationFor } from '../../oauth/tokens/bindings/binding.js';
import type { Mint } from '../../oauth/tokens/mint.js';
import { untilKeysAreMade } from '../../operations/keys/upkeep.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import { PATHS } from '../../platform/paths.js';
import type { Clock } from '../../platform/time.js';

type Dependencies = {
  issuer: string;
  replica: Replica;
  clients: ClientAuthenticator;
  grants: Map<string, GrantType>;
  bindings: Binding[];
  mint: Mint;
  uses: ClientUseLog;
  clock: Clock;
};

/** RFC 6749 section 3.2. */
export function tokenEndpoint({
  issuer,
  replica,
  clients,
  grants,
  bindings,
  mint,
  uses,
  clock,
}: Dependencies): Endpoint {
  return {
    methods: ['POST'],
    paths: [PATHS.token],
    cors: 'clients',
    async handle(request) {
      const { params, address } = request;
      const grant = grants.get(params.require('grant_type'));
      if (grant === undefined)
        throw new OAuthError(
          'unsupported_grant_type',
          `This grant_type is not supported. Use one of: ${[...grants.keys()].join(', ')}.`,
        );

      noteInSpan({ grantType: grant.name });
      const client = await clients.authenticate(request);
      checkGrantType(client, grant.name);
      const confirmation = await confirmationFor(bindings, request, client);
      const requested = {
        scopes: requestedScopes(params, client, replica.apis),
        audience: readAudience(params, replica.apis),
        withDpop: confirmation?.jkt !== undefined,
      };

      if (replica.keys.awaited)
        await untilKeysAreMade(replica, (alg) => mayGetTokenSignedWith(alg, client, replica.apis));
      const now = clock();
      const issue: GrantRequest['issue'] = async (issuance) => {
        const tokens = await mint(client, issuance, now, confirmation);
        const idToken = mintIdToken(replica, issuer, client, issuance, tokens.access_token, now);
        return idToken === undefined ? tokens : { ...tokens, id_token: await idToken };
      };
      let noteAnswer: (() => Promise<void>) | undefined;
      const beforeAnswer: GrantRequest['beforeAnswer'] = (note) => {
        noteAnswer = note;
      };
      const body = await grant.exchange({
        client,
        requested,
        confirmation,
        params,
        address,
        apis: replica.apis,
        providers: replica.providers,
        now,
        issue,
        beforeAnswer,
      });
      if (!request.isAbandoned()) await noteAnswer?.();
      uses.note(client);
      return { body };
    },
  };
}

function mayGetTokenSignedWith(alg: SigningAlgorithm, client: Client, apis: ApiCatalog): boolean {
  if (getsIdTokens(client.definition) && idTokenAlgorithm(client.definition) === alg) return true;
  const reachable = [apis.own, ...client.scopes.flatMap((scope) => apis.withScope(scope))];
  return reachable.some((api) => api.definition.signing_alg === alg);
}

function readAudience(params: Params, apis: ApiCatalog): string | undefined {
  const [audience, another] = requestedAudiences(params, apis);
  if (another !== undefined)
    throw new OAuthError('invalid_target', 'A token is for one API. Ask for each resource separately.');
  return audience;
}
