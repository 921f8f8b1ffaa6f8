import http, { type ClientRequest, type IncomingMessage } from 'node:http';
import https from 'node:https';
import {
  cappedChunks,
  errorMessage,
  FEED_STREAM_TYPE,
  MAX_REPLY_BYTES,
  readReply,
  toErrorDescription,
} from '@keyturn/shared';
import type { ApiCredentials } from '../options/guard-options.js';
import { isNonEmptyString, isRecord } from '../platform/type-checks.js';
import { afterRunningFor } from './waiting.js';

export const FETCH_TIMEOUT_MS = 4_000;

export type JsonRequest = {
  signal: AbortSignal;
  timeoutMs?: number;
  maxBytes?: number;
  keepAlive?: boolean;
  /** Skips kept-alive connections, which may have died unnoticed. */
  newConnection?: boolean;
  post?: { authorization: string; form: URLSearchParams };
  /** Gets each line of a reply that is a stream, as it comes. The result is then an empty object. */
  onLine?: (json: Record<string, unknown> | undefined) => void;
};

/** What a server said with a status other than 200, as far as it was readable. */
type ErrorReply = { error?: unknown; description?: string | undefined; retryAfter?: number | undefined };

const MAX_ERROR_REPLY_BYTES = 16_384;

export class FetchError extends Error {
  /** Set when the server answered, with a status other than 200. */
  readonly status: number | undefined;
  readonly errorReply: ErrorReply;

  constructor(url: URL, problem: string, status?: number, errorReply: ErrorReply = {}) {
    super(`${url.origin}${url.pathname}: ${problem}`);
    this.status = status;
    this.errorReply = errorReply;
  }
}

/** RFC 6749 section 2.3.1: each part is form-encoded first. */
export function basicAuthorization({ name, secret }: ApiCredentials): string {
  return `Basic ${Buffer.from(`${encodeURIComponent(name)}:${encodeURIComponent(secret)}`).toString('base64')}`;
}

/**
 * Fetches a JSON object within a time and a size limit, and follows no redirect. It uses node:http, because a long
 * poll made with fetch() would keep the process alive.
 */
export function fetchJson(url: URL, options: JsonRequest): Promise<Record<string, unknown>> {
  const { signal, post, keepAlive, newConnection, timeoutMs = FETCH_TIMEOUT_MS, maxBytes = MAX_REPLY_BYTES } = options;
  const headers = {
    accept: 'application/json',
    'user-agent': 'keyturn-resource-server',
    // Only polls come often enough to keep a connection. An idle one may be closed just as it is used again.
    ...(!keepAlive && { connection: 'close' }),
    ...(post && { authorization: post.authorization, 'content-type': 'application/x-www-form-urlencoded' }),
  };
  function open(): ClientRequest {
    // Looked up at each call, since tracing libraries replace `request` and a named import would miss that.
    const request = (url.protocol === 'https:' ? https : http).request(url, { method: post ? 'POST' : 'GET', headers });
    if (!newConnection || !request.reusedSocket) return request;
    // Discards the reused socket. An agent of our own would lack the proxy and CAs that the app gave the global agent.
    request.on('error', () => undefined).destroy();
    return open();
  }
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = open();
    const cancelTimeout = afterRunningFor(timeoutMs, () => fail(`no answer within ${timeoutMs} ms`));

    // Not the request's `signal` option: if the reply has just ended, that emits an error on a socket without a
    // listener.
    const abort = (): void => fail('the request was aborted');
    signal.addEventListener('abort', abort);

    function settle(): void {
      cancelTimeout();
      signal.removeEventListener('abort', abort);
    }

    function fail(problem: string, status?: number, errorReply?: ErrorReply): void {
      settle();
      reject(new FetchError(url, problem, status, errorReply));
      request.destroy();
    }

    request.on('socket', (socket) => socket.unref());
    request.on('error', (error) => fail(errorMessage(error)));
    request.on('response', (response) => {
      const status = response.statusCode ?? 0;
      if (post && (status === 400 || status === 429)) {
        return readErrorReply(response).then((errorReply) => fail(`status ${status}`, status, errorReply));
      }
      if (status !== 200) return fail(`status ${status}${describeRedirect(response)}`, status);
      const isStream = response.headers['content-type']?.startsWith(FEED_STREAM_TYPE);
      return (
        isStream && options.onLine ? readLines(response, maxBytes, options.onLine) : readObject(response, maxBytes)
      ).then(
        (json) => {
          settle();
          resolve(json);
        },
        (error: unknown) => fail(errorMessage(error)),
      );
    });
    request.end(post?.form.toString());
  });
}

function describeRedirect({ headers: { location } }: IncomingMessage): string {
  return location ? `, a redirect to ${toErrorDescription(location)}, which is not followed` : '';
}

async function readErrorReply(response: IncomingMessage): Promise<ErrorReply> {
  const seconds = Number(response.headers['retry-after']);
  const json = await readObject(response, MAX_ERROR_REPLY_BYTES).catch(() => undefined);
  return {
    error: json?.error,
    description: isNonEmptyString(json?.error_description) ? toErrorDescription(json.error_description) : undefined,
    retryAfter: Number.isInteger(seconds) && seconds > 0 ? seconds : undefined,
  };
}

async function readObject(body: AsyncIterable<Buffer>, maxBytes: number): Promise<Record<string, unknown>> {
  return parseObject(await readReply(body, maxBytes));
}

/** `onLine` gets `undefined` for an empty line. */
async function readLines(
  body: AsyncIterable<Buffer>,
  maxBytes: number,
  onLine: NonNullable<JsonRequest['onLine']>,
): Promise<Record<string, unknown>> {
  let begun: Buffer[] = [];
  for await (let chunk of cappedChunks(body, maxBytes)) {
    for (let end = chunk.indexOf('\n'); end >= 0; end = chunk.indexOf('\n')) {
      const line = Buffer.concat([...begun, chunk.subarray(0, end)]);
      [begun, chunk] = [[], chunk.subarray(end + 1)];
      onLine(line.length === 0 ? undefined : parseObject(line));
    }
    if (chunk.length > 0) begun.push(chunk);
  }
  if (begun.length > 0) throw new Error('the reply ends in the middle of a line');
  return {};
}

function parseObject(bytes: Buffer): Record<string, unknown> {
  let json: unknown;
  try {
    // TextDecoder drops the byte order mark that a key set saved on Windows may have.
    json = JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    throw new Error('the reply is not JSON in UTF-8');
  }
  if (!isRecord(json)) throw new Error('the reply is not a JSON object');
  return json;
}
