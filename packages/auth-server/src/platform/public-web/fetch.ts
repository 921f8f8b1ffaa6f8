import type { IncomingMessage } from 'node:http';
import https from 'node:https';
import { isIP, type LookupFunction } from 'node:net';
import { isLocalhostName, ReplyTooLargeError, readReply } from '@keyturn/shared';
import { decodeText, errorMessage, untraced } from '@keyturn/shared/service';
import { parseJson } from '../json.js';
import { proxyAgentFor } from '../outbound/proxy.js';
import { SECOND } from '../time.js';
import { publicAddressesOf } from './addresses.js';

const TIMEOUT_MS = 5 * SECOND;
const MAX_BYTES = 16 * 1024;
const HEADERS = { accept: 'application/json', 'accept-encoding': 'identity', 'user-agent': 'Keyturn' };
const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;

/** `maxAgeMs` is the remaining time for which the document may be cached, if the host gives one. */
export type PublicJson = { json: unknown; maxAgeMs: number | undefined };

/** The host answered, but not with what was asked for. The message follows the URL in a sentence. */
export class BadAnswerError extends Error {
  override name = 'BadAnswerError';
}

/** A temporary failure. The message can reveal this server's own network, and so is for operators only. */
export class NoAnswerError extends Error {
  override name = 'NoAnswerError';
}

/** Why a URL may not be fetched, as far as its text tells. */
export function publicUrlProblem({ protocol, username, password, hostname }: URL): string | undefined {
  if (protocol !== 'https:') return 'must use https';
  if (username !== '' || password !== '') return 'must not contain a user name or password';
  // Node connects to an IP address without calling `lookup`, which is where addresses are checked.
  return isPublicName(hostname) ? undefined : 'must have a public host name, not an IP address or a local name';
}

/** In lower case and ASCII, as a parsed URL has it. */
export function isPublicName(host: string): boolean {
  return /^([a-z\d_-]{1,63}\.)+[a-z][a-z\d-]{1,62}$/.test(host) && !isLocalhostName(host);
}

/**
 * For a URL that a stranger chose. It follows no redirect, and connects only to public addresses. It uses node:https,
 * because fetch() has no way to check the addresses that it connects to.
 */
export async function fetchPublicJson(address: string): Promise<PublicJson> {
  const url = new URL(address);
  const problem = publicUrlProblem(url);
  if (problem !== undefined) throw new BadAnswerError(problem);

  const ending = new AbortController();
  const { signal } = ending;
  const timer = setTimeout(() => ending.abort(), TIMEOUT_MS);
  try {
    const response = await untraced(() => get(url, signal));
    checkHead(response);
    return { json: toJson(await readReply(response, MAX_BYTES)), maxAgeMs: maxAgeOf(response) };
  } catch (error) {
    if (error instanceof BadAnswerError) throw error;
    if (error instanceof ReplyTooLargeError) throw new BadAnswerError(`is larger than ${MAX_BYTES / 1024} KiB`);
    const reason = signal.aborted ? `no complete answer within ${TIMEOUT_MS / SECOND} seconds` : errorMessage(error);
    // A TLS error quotes the host's certificate.
    throw new NoAnswerError(reason.slice(0, 300).replace(/[^\x20-\x7e]+/g, ' '));
  } finally {
    clearTimeout(timer);
    ending.abort();
  }
}

function get(url: URL, signal: AbortSignal): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    signal.addEventListener('abort', () => reject(signal.reason));
    const send = (route: https.RequestOptions): void => {
      signal.throwIfAborted();
      const request = https.get(url, { ...route, headers: { ...HEADERS, host: url.host } });
      signal.addEventListener('abort', () => request.destroy());
      request
        .on('response', resolve)
        .on('error', reject)
        // After a switch of protocols only `close` comes.
        .on('close', () => reject(new Error('the connection was closed')))
        // The agent would pass a refusal off as the host's reply.
        .on('proxyConnect', ({ statusCode }: IncomingMessage) => {
          if (statusCode !== 200) reject(new Error(`the proxy answered ${statusCode}`));
        });
    };
    routeTo(url, signal).then(send).catch(reject);
  });
}

/** A proxy is asked for a checked address and not for the name, which it could resolve to an address of its own network. */
async function routeTo(url: URL, signal: AbortSignal): Promise<https.RequestOptions> {
  const agent = await proxyAgentFor(url, signal);
  if (agent === undefined) return { agent: false, lookup };
  const [address] = await publicAddressesOf(url.hostname);
  return { agent, hostname: address, servername: url.hostname };
}

/** The socket connects to the very addresses that were checked, so a second DNS answer cannot lead it elsewhere. */
const lookup: LookupFunction = (host, { all }, callback) => {
  publicAddressesOf(host).then(
    (addresses) => {
      const entries = addresses.map((address) => ({ address, family: isIP(address) }));
      if (all) callback(null, entries);
      else callback(null, addresses[0], isIP(addresses[0]));
    },
    (error: Error) => callback(error, []),
  );
};

function checkHead({ statusCode: status = 0, headers }: IncomingMessage): void {
  if (status >= 500 || status === 408 || status === 429) throw new Error(`it answered ${status}`);
  if (status >= 300 && status < 400) throw new BadAnswerError(`answered ${status}, and redirects are not followed`);
  if (status !== 200) throw new BadAnswerError(`answered ${status} instead of 200`);
  // A host that lets its users upload files seldom serves them as JSON.
  if (!JSON_TYPE.test(headers['content-type'] ?? ''))
    throw new BadAnswerError('must be served with the Content-Type application/json');
  if ((headers['content-encoding'] ?? 'identity') !== 'identity')
    throw new BadAnswerError('must be served without a Content-Encoding');
}

function toJson(bytes: Buffer): unknown {
  let text: string;
  try {
    text = decodeText(bytes, 'The document');
  } catch {
    throw new BadAnswerError('is not text in UTF-8');
  }
  const json = parseJson(text);
  if (json === undefined) throw new BadAnswerError('is not valid JSON, which allows no comment or trailing comma');
  return json;
}

/** RFC 9111 section 4.2. */
function maxAgeOf({ headers }: IncomingMessage): number | undefined {
  const directives = (headers['cache-control'] ?? '').split(',').map((each) => each.trim().toLowerCase());
  if (directives.includes('no-store') || directives.includes('no-cache')) return 0;
  const [seconds] = directives.flatMap((each) => /^max-age="?(\d+)"?$/.exec(each)?.[1] ?? []);
  const age = /^\d{1,10}$/.test(headers.age ?? '') ? Number(headers.age) : 0;
  return seconds === undefined ? undefined : Math.max(0, Number(seconds) - age) * SECOND;
}
