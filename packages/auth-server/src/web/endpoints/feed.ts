import { FEED_MAX_WAIT_MS, FEED_STREAM_TYPE, FEED_VERSION, type FeedPage } from '@keyturn/shared';
import { apiKeyCheckKey } from '../../model/api-keys/material.js';
import type { Api } from '../../model/apis/catalog.js';
import type { Replica } from '../../model/replica/replica.js';
import type { InstanceLog } from '../../model/revocations/instances.js';
import type { AuthenticateApi } from '../../oauth/client-authentication/api.js';
import type { Endpoint } from '../../oauth/protocol/endpoint.js';
import type { Params } from '../../oauth/protocol/params.js';
import { pollFeed } from '../../oauth/revocation-feed.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';
import { PATHS } from '../../platform/paths.js';
import type { Vault } from '../../platform/secrets/vault.js';
import type { Clock } from '../../platform/time.js';

type Dependencies = {
  replica: Replica;
  authenticateApi: AuthenticateApi;
  instances: InstanceLog;
  vault: Vault;
  clock: Clock;
};

/** `stream=check` sends two empty lines this far apart, from which the guard learns that no proxy buffers the reply. */
const PROOF_DELAY_MS = 100;

/** The revocation feed of docs/reference/revocation-feed.md. */
export function feedEndpoint({ replica, authenticateApi, instances, vault, clock }: Dependencies): Endpoint {
  const extrasOfApis = new WeakMap<Api, Partial<FeedPage>>();

  /** Kept for each API, since the key is a hash that every poll would otherwise compute. */
  function withExtras(page: FeedPage, api: Api): FeedPage {
    const extras = extrasOfApis.get(api) ?? {
      api_key_check: apiKeyCheckKey(vault, api.definition.name),
      can_stream: true,
    };
    extrasOfApis.set(api, extras);
    return Object.assign(page, extras);
  }

  return {
    methods: ['POST'],
    paths: [PATHS.feed],
    async handle(request) {
      const { params } = request;
      const api = await authenticateApi(request);
      if (params.require('version') !== String(FEED_VERSION)) {
        throw new OAuthError(
          'invalid_request',
          `This server supports only version ${FEED_VERSION} of the revocation feed. Send version=${FEED_VERSION}.`,
        );
      }
      const [waitMs, durationMs] = [readTime(params, 'wait'), readTime(params, 'duration')];

      const kids = readKids(params.get('kids'));
      const instance = params.get('instance', 100);
      if (instance !== undefined) {
        const held = kids.filter((kid) => replica.keys.isPublished(kid));
        instances.note({
          api: api.definition.name,
          instance,
          address: request.address(),
          kids: held,
          seenAt: new Date(clock()),
        });
      }
      const stream = waitMs > 0 ? params.get('stream') : undefined;
      let sendLine: ((line: string) => boolean) | undefined;
      let keepsUp = true;
      const send = (line: string): void => {
        sendLine ??= request.startLines(FEED_STREAM_TYPE);
        keepsUp = sendLine(line);
      };
      // After a change to the APIs, the guard must show its secret again.
      const passOn = (page: FeedPage): boolean => {
        if (!keepsUp || replica.apis.named(api.definition.name) !== api) return false;
        send(JSON.stringify(withExtras(page, api)));
        return true;
      };
      const poll = {
        audience: api.definition.audience,
        cursor: params.get('cursor'),
        kids,
        waitMs,
        durationMs: Math.min(durationMs, overlapLeftMs(api, clock())),
        ended: request.ended(),
        passOn: stream === 'true' || stream === 'check' ? passOn : undefined,
      };

      if (stream === 'check') send('');
      const proof = stream === 'check' ? setTimeout(send, PROOF_DELAY_MS, '') : undefined;
      try {
        return { body: withExtras(await pollFeed(replica, replica.revocationClock, poll), api) };
      } finally {
        clearTimeout(proof);
      }
    },
  };
}

function readTime(params: Params, name: string): number {
  const text = params.get(name) ?? '0';
  if (!/^\d{1,9}$/.test(text))
    throw new OAuthError('invalid_request', `${name} must be a whole number of milliseconds.`);
  return Math.min(Number(text), FEED_MAX_WAIT_MS);
}

/** A guard that may have shown the previous secret must ask again when that ends. */
function overlapLeftMs({ secrets: { previous } }: Api, now: number): number {
  return previous !== undefined && previous.expiresAt > now ? previous.expiresAt - now : Infinity;
}

function readKids(list: string | undefined): string[] {
  try {
    return [...new Set(list?.split(',').map(decodeURIComponent))];
  } catch {
    throw new OAuthError('invalid_request', 'Each key id in kids must be percent-encoded.');
  }
}
