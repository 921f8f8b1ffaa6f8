import type { CustomFetch } from 'openid-client';
import { z } from 'zod';
import { parseJson } from '../../platform/json.js';
import { fetchOutside } from '../../platform/outbound/fetch.js';
import { quoted } from '../../platform/quoted.js';

const members = z.record(z.string(), z.unknown());
const facebookError = z.object({ type: z.string(), message: z.string() });

/**
 * Normalises token responses to RFC 6749 section 5, which openid-client insists on. Keyturn uses only the access token
 * and the ID token, so it does not matter how a provider spells `scope`, `token_type`, `expires_in` or `refresh_token`.
 * The ID token is passed on unchanged, to be checked in full.
 */
export function tolerantFetch(wantsIdToken: boolean): CustomFetch {
  return async (url, options) => {
    // The type of `fetch` takes no bytes that could be in shared memory.
    const sent = options.body instanceof Uint8Array ? options.body.slice() : options.body;
    const response = await fetchOutside(url, { ...options, body: sent });
    // The token request is the only POST to a provider.
    if (options.method !== 'POST' || !(response.ok || (response.status >= 400 && response.status < 500)))
      return response;
    const text = (await response.clone().text()).trim();
    const isForm = /^\w+=\S*$/.test(text);
    const body = members.safeParse(isForm ? Object.fromEntries(new URLSearchParams(text)) : parseJson(text)).data;
    if (body === undefined) return response;

    const { access_token, id_token, error, error_description } = body;
    const nested = facebookError.safeParse(error).data;
    // GitHub and Slack report errors with the status 200.
    if (nested || (typeof error === 'string' && error !== '')) {
      const refusal = { error: nested?.type ?? error, error_description: nested?.message ?? error_description };
      return Response.json(refusal, { status: 400 });
    }
    if (!response.ok) return response;
    const missing = (wantsIdToken ? ['access_token', 'id_token'] : ['access_token']).find((name) => !body[name]);
    if (missing) throw new Error(`its fields are ${quoted(Object.keys(body))}, expected ${missing} among them`);
    return Response.json({ access_token, token_type: 'bearer', ...(wantsIdToken && { id_token }) });
  };
}
