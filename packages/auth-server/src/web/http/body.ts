import type { IncomingMessage } from 'node:http';
import { Params } from '../../oauth/protocol/params.js';
import { OAuthError } from '../../platform/errors/oauth-error.js';

const FORM = 'application/x-www-form-urlencoded';
const MAX_BODY_BYTES = 65_536;

export async function readForm(request: IncomingMessage): Promise<Params> {
  const contentType = request.headers['content-type']?.toLowerCase() ?? '';
  const text = (await readBody(request, MAX_BODY_BYTES)).toString();
  const type = contentType.split(';', 1)[0]?.trim();
  if (type !== FORM && text !== '') {
    const sent = type ? `is ${type}` : 'is missing';
    throw new OAuthError('invalid_request', `The Content-Type ${sent}. Send the parameters in the body, as ${FORM}.`);
  }
  return new Params(contentType.includes('iso-8859-1') ? latin1ToUtf8(text) : text);
}

export async function readJson(request: IncomingMessage): Promise<unknown> {
  const text = (await readBody(request, MAX_BODY_BYTES)).toString().replace(/^\ufeff/, '');
  if (!/^application\/([\w.-]+\+)?json\s*(;|$)/i.test(request.headers['content-type'] ?? '')) {
    throw new OAuthError('invalid_request', 'Send the body as application/json.', { status: 415 });
  }
  try {
    return JSON.parse(text);
  } catch {
    throw new OAuthError('invalid_request', 'The body is not valid JSON in UTF-8.');
  }
}

/** Not by a library, since the usual one brings megabytes of character tables. */
function readBody(request: IncomingMessage, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if ((request.headers['content-encoding'] ?? 'identity') !== 'identity')
      throw new OAuthError('invalid_request', 'Send the body without a Content-Encoding.', { status: 415 });
    // The rest of the body is not read, so the connection cannot carry another request.
    const refuse = (message: string, status: number): void => {
      request.pause();
      reject(new OAuthError('invalid_request', message, { status, headers: { Connection: 'close' } }));
    };
    const tooLarge = (): void => refuse(`The body is larger than ${limit} bytes.`, 413);
    const endedEarly = (): void => {
      if (!request.readableEnded) refuse('The body ended early.', 400);
    };
    if (Number(request.headers['content-length']) > limit) return tooLarge();
    if (request.destroyed) return endedEarly();

    const chunks: Buffer[] = [];
    let size = 0;
    request
      .on('data', (chunk: Buffer) => {
        size += chunk.length;
        if (size > limit) tooLarge();
        else chunks.push(chunk);
      })
      .on('end', () => resolve(Buffer.concat(chunks.splice(0))))
      .on('close', endedEarly);
  });
}

/** Java's HTTP clients declare, and use, ISO-8859-1 by default. */
function latin1ToUtf8(form: string): string {
  return form.replace(/%([89a-f][0-9a-f])/gi, (_, hex: string) =>
    encodeURIComponent(String.fromCharCode(Number.parseInt(hex, 16))),
  );
}
