import { cappedFetch } from '@keyturn/shared';
import { SECOND } from '../time.js';
import { throughProxy } from './proxy.js';

/** Within a size limit, and through `HTTPS_PROXY` where that applies. */
export async function fetchOutside(url: string, options: RequestInit): Promise<Response> {
  return cappedFetch(url, { ...options, ...(await throughProxy(url)) });
}

/** Also within a time limit, and without following a redirect. */
export async function fetchJson(url: string): Promise<unknown> {
  const response = await fetchOutside(url, { redirect: 'error', signal: AbortSignal.timeout(5 * SECOND) });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return response.json();
}
