// `HTTPS_PROXY` and `NO_PROXY`, which Node itself ignores. The libraries that speak to a proxy are loaded only if there
// is one.

import type { Agent } from 'node:http';
import { isLoopbackHost } from '@keyturn/shared';
import { OperatorError } from '@keyturn/shared/service';
import { getProxyForUrl } from 'proxy-from-env';
import { SECOND } from '../time.js';

type Proxy = { dispatcher: object; agentUntil(signal: AbortSignal): Agent };

const TUNNEL_TIMEOUT_MS = 5 * SECOND;

const proxies = new Map<string, Promise<Proxy>>();

/** Checks the setting, and loads what it needs. */
export async function prepareProxy(): Promise<void> {
  await configuredProxy();
}

/** The options that send a `fetch` of `url` through the proxy, if it should go there. */
export async function throughProxy(url: string): Promise<object | undefined> {
  const proxy = await proxyFor(new URL(url));
  return proxy && { dispatcher: proxy.dispatcher };
}

/** The same for one request by node:https. Its own `signal` cannot end the wait for a tunnel, so the agent takes it too. */
export async function proxyAgentFor(url: URL, signal: AbortSignal): Promise<Agent | undefined> {
  return (await proxyFor(url))?.agentUntil(signal);
}

async function proxyFor(url: URL): Promise<Proxy | undefined> {
  const isDirect = url.protocol !== 'https:' || isLoopbackHost(url.hostname) || getProxyForUrl(url.href) === '';
  return isDirect ? undefined : configuredProxy();
}

async function configuredProxy(): Promise<Proxy | undefined> {
  const setting = (process.env.https_proxy || process.env.HTTPS_PROXY)?.trim();
  if (!setting) return undefined;
  const proxy = proxies.get(setting) ?? connectTo(setting);
  proxies.set(setting, proxy);
  return proxy;
}

async function connectTo(setting: string): Promise<Proxy> {
  // Without a scheme it is plain HTTP, as for curl.
  const url = URL.parse(setting.includes('://') ? setting : `http://${setting}`);
  // The value is not quoted, since it may hold a password.
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:')
    throw new OperatorError('HTTPS_PROXY must be an http or https URL, such as http://proxy.example:3128.');
  const token = url.username === '' ? undefined : basicCredentials(url);
  const [{ Pool, ProxyAgent }, { HttpsProxyAgent }] = await Promise.all([
    import('undici'),
    import('https-proxy-agent'),
  ]);
  // A request's signal does not end the wait for its tunnel, which would keep the process alive for five minutes.
  const clientFactory = (origin: URL, options: object): InstanceType<typeof Pool> =>
    new Pool(origin, { ...options, headersTimeout: TUNNEL_TIMEOUT_MS });
  return {
    dispatcher: new ProxyAgent({ uri: url.origin, token, clientFactory }),
    agentUntil: (signal) => new HttpsProxyAgent(url, { signal }),
  };
}

function basicCredentials({ username, password }: URL): string {
  try {
    return `Basic ${Buffer.from(decodeURIComponent(`${username}:${password}`)).toString('base64')}`;
  } catch {
    throw new OperatorError('HTTPS_PROXY must have its user name and password percent-encoded. Write % as %25.');
  }
}
