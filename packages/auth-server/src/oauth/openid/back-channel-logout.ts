import { readReply } from '@keyturn/shared';
import { untraced } from '@keyturn/shared/service';
import { z } from 'zod';
import { idTokenAlgorithm } from '../../model/clients/definition.js';
import type { Replica } from '../../model/replica/replica.js';
import { LOGOUT, logoutPayload } from '../../model/sessions/app-sign-ins.js';
import { throughProxy } from '../../platform/outbound/proxy.js';
import { type Sender, UndeliverableError } from '../../platform/outbox/sender.js';
import { randomText } from '../../platform/secrets/random.js';
import { type Clock, MINUTE, SECOND, toSeconds } from '../../platform/time.js';

/** Explicitly typed, so no verifier takes it for an ID token or access token (Back-Channel Logout section 4.1). */
const LOGOUT_TOKEN_HEADER = { typ: 'logout+jwt' };
const LOGOUT_EVENT = 'http://schemas.openid.net/event/backchannel-logout';
/** Back-Channel Logout section 4. Each attempt signs a new token, so none is stored and its key is always published. */
const LOGOUT_TOKEN_TTL_MS = 2 * MINUTE;

const MAX_ERROR_BYTES = 16 * 1024;
const errorReply = z.object({ error: z.string(), error_description: z.string().optional() });

/** OpenID Connect Back-Channel Logout 1.0. Only an operator can set the URI that this posts to. */
export function logoutSender(issuer: string, replica: Replica, clock: Clock): Sender {
  return {
    kind: LOGOUT,
    timeoutMs: 10 * SECOND,
    isInUse: () => replica.clients.hasLogoutUris,

    async send({ destination, payload }, signal) {
      // The change that queued the message may also have changed the client or revoked a key.
      await replica.confirmFresh(true);
      // A disabled client is told too, since its own sessions continue.
      const client = replica.clients.stored(destination)?.definition;
      if (client?.backchannel_logout_uri === undefined)
        throw new UndeliverableError('the client was deleted, or no longer has a backchannel_logout_uri');

      const { sub, sid } = logoutPayload.parse(payload);
      const now = clock();
      const token = await replica.keys.signer(idTokenAlgorithm(client)).sign(LOGOUT_TOKEN_HEADER, {
        iss: issuer,
        aud: client.client_id,
        iat: toSeconds(now),
        exp: toSeconds(now + LOGOUT_TOKEN_TTL_MS),
        jti: randomText(16),
        sub,
        sid,
        events: { [LOGOUT_EVENT]: {} },
      });
      await post(client.backchannel_logout_uri, token, signal);
      return 'delivered';
    },

    failureEvent: ({ destination, payload }, failure) => ({
      event: 'sign_in.logout_failed',
      subject: logoutPayload.safeParse(payload).data?.username,
      details: { client_id: destination, ...failure },
    }),
  };
}

/** Back-Channel Logout sections 2.5 and 2.8. */
async function post(uri: string, token: string, signal: AbortSignal): Promise<void> {
  const route = await throughProxy(uri);
  const response = await untraced(() =>
    fetch(uri, {
      method: 'POST',
      headers: { 'Content-Type': 'application/x-www-form-urlencoded' },
      body: new URLSearchParams({ logout_token: token }),
      redirect: 'manual',
      signal,
      ...route,
    }),
  );
  const { status } = response;
  if (response.ok) return response.body?.cancel().catch(() => {});
  const problem = `the app answered ${status}${await explanationOf(response)}`;
  const mayRecover = status >= 500 || status === 408 || status === 429;
  throw mayRecover ? new Error(problem) : new UndeliverableError(problem);
}

async function explanationOf({ status, body }: Response): Promise<string> {
  const said = body && (await readError(body).catch(() => undefined));
  if (said) return `: ${said}`;
  return status < 400 ? ', and redirects are not followed' : '';
}

async function readError(body: AsyncIterable<Uint8Array>): Promise<string> {
  const { error, error_description } = errorReply.parse(JSON.parse(String(await readReply(body, MAX_ERROR_BYTES))));
  return error_description === undefined ? error : `${error}, ${error_description}`;
}
