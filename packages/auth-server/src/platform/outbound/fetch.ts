import { cappedFetch } from '@keyturn/shared';
import { errorMessage, untraced } from '@keyturn/shared/service';
import { SECOND } from '../time.js';
import { throughProxy } from './proxy.js';

/**
 * Within a size limit, and through `HTTPS_PROXY` where that applies. It is not traced: a span would hold the URL, whose
 * query may be a secret, and a third party would get the caller's baggage.
 */
export async function fetchOutside(url: string, options: RequestInit): Promise<Response> {
  const route = await throughProxy(url);
  return untraced(() => cappedFetch(url, { ...options, ...route })).catch((error: unknown) => {
    throw route ? new Error(`through HTTPS_PROXY: ${errorMessage(rootCause(error))}`) : error;
  });
}

/** fetch() wraps the proxy's answer in errors that say nothing. */
function rootCause(error: unknown): unknown {
  return error instanceof Error && error.cause instanceof Error ? rootCause(error.cause) : error;
}

/** Also within a time limit, and without following a redirect. */
export async function fetchJson(url: string): Promise<unknown> {
  const response = await fetchOutside(url, { redirect: 'error', signal: AbortSignal.timeout(5 * SECOND) });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return response.json();
}
