import { createServer, type IncomingMessage, type Server, type ServerOptions, STATUS_CODES } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { Duplex } from 'node:stream';
import { errorMessage } from '../errors.js';
import { arrivalOf, TrustedProxies } from '../proxies.js';
import { readServerCertificate, type ServerCertificate } from './certificate-files.js';
import { errorCode, OperatorError } from './operator-error.js';
import { booleanSetting, type Environment, listSetting, textSetting } from './settings.js';
import { withoutStockSpans } from './tracing.js';

/** How requests reach a server. */
export type Transport = {
  tls: ServerCertificate | undefined;
  trustedProxies: string[];
  proxies: TrustedProxies;
  allowPlainHttp: boolean;
  /** The header in which a trusted proxy passes the caller's certificate, in lower case. */
  certificateHeader: string | undefined;
  /** What the settings' names begin with, such as `KEYTURN`. */
  prefix: string;
};

export function readTransport(env: Environment, prefix: string): Transport {
  const trustedProxies = listSetting(env, `${prefix}_TRUSTED_PROXIES`);
  const certificateHeader = textSetting(env, `${prefix}_CLIENT_CERTIFICATE_HEADER`)?.toLowerCase();
  if (certificateHeader !== undefined && trustedProxies.length === 0) {
    throw new OperatorError(
      `${prefix}_CLIENT_CERTIFICATE_HEADER needs ${prefix}_TRUSTED_PROXIES, or anyone could send that header.`,
    );
  }
  return {
    tls: readServerCertificate(env, prefix),
    trustedProxies,
    proxies: compileProxies(`${prefix}_TRUSTED_PROXIES`, trustedProxies, certificateHeader),
    allowPlainHttp: booleanSetting(env, `${prefix}_ALLOW_PLAIN_HTTP`),
    certificateHeader,
    prefix,
  };
}

type Limits = ServerOptions & { maxHeaderSize: number; headersTimeout: number; requestTimeout: number };

/**
 * A client certificate is never required or verified in the handshake, since a self-signed one can bind a token.
 * `inTurn` may delay the refusal of a malformed request until the socket's earlier replies have been sent.
 */
export function createTransportServer(
  { tls }: Pick<Transport, 'tls'>,
  limits: Limits,
  askForCertificate: boolean,
  inTurn: (socket: Duplex, refuse: () => void) => void = (_, refuse) => refuse(),
): Server {
  const handshake = {
    handshakeTimeout: limits.headersTimeout,
    requestCert: askForCertificate,
    rejectUnauthorized: false,
  };
  const server: Server =
    tls === undefined
      ? createServer(limits)
      : createTlsServer({ ...limits, cert: tls.cert, key: tls.key, ...handshake });
  return withoutStockSpans(server).on('clientError', (error, socket) =>
    inTurn(socket, () => refuseUnread(errorCode(error) ?? '', socket, limits)),
  );
}

/** Replaces Node's own replies to such requests, which have no body and so do not name the limit. */
function refuseUnread(code: string, socket: Duplex, { maxHeaderSize, headersTimeout, requestTimeout }: Limits): void {
  const refuse = (status: number, description: string): void => {
    const body = JSON.stringify({ error: 'invalid_request', error_description: description });
    const headers = `Connection: close\r\nContent-Type: application/json\r\nContent-Length: ${body.length}`;
    if (socket.writable) socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${body}`);
  };
  if (code === 'HPE_HEADER_OVERFLOW') refuse(431, `The URL and headers are larger than ${maxHeaderSize} bytes.`);
  else if (code === 'ERR_HTTP_REQUEST_TIMEOUT')
    refuse(
      408,
      `Send the headers within ${headersTimeout / 1000} seconds, and the whole request within ${requestTimeout / 1000}.`,
    );
  else if (code.startsWith('HPE_')) refuse(400, 'This is not a valid HTTP request.');
  socket.destroy();
}

/** The reason to refuse this request's credential, if the request crossed a network without TLS. */
export function plainHttpProblem(request: IncomingMessage, transport: Transport): string | undefined {
  if (transport.allowPlainHttp || !transport.proxies.crossedInClear(arrivalOf(request))) return undefined;
  const { prefix } = transport;
  return (
    `Credentials are refused over plain HTTP. Use HTTPS. An operator can set ${prefix}_TLS_CERT_FILE, ` +
    `name a proxy that terminates TLS and sends X-Forwarded-Proto in ${prefix}_TRUSTED_PROXIES, ` +
    `or set ${prefix}_ALLOW_PLAIN_HTTP=true.`
  );
}

function compileProxies(setting: string, entries: string[], certificateHeader: string | undefined): TrustedProxies {
  try {
    return new TrustedProxies(setting, entries, certificateHeader);
  } catch (error) {
    throw new OperatorError(errorMessage(error));
  }
}
