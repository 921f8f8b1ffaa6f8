import type { X509Certificate } from 'node:crypto';
import { Agent, ClientRequest } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { checkServerIdentity, connect as connectTls, createSecureContext } from 'node:tls';
import { errorCode } from '@keyturn/shared/service';

/**
 * An idle connection is closed within two sweeps, sooner than common servers close it, so that none is reused just as
 * it closes.
 */
const SWEEP_MS = 750;
/** As much as Chromium takes. */
const MAX_REPLY_HEAD_BYTES = 256 * 1024;
/** The idle time before the first TCP keep-alive probe. */
export const PROBE_AFTER_MS = 60_000;

/** An app behind the gate, and the connections to it. */
export class Upstream {
  /** For the log and the metrics. */
  readonly url: string;
  readonly host: string;
  readonly #basePath: string;
  readonly #agent: Connections;

  /** `trusted` replaces Node's CAs. */
  constructor(url: string, trusted: readonly X509Certificate[] | undefined) {
    const target = new URL(url);
    this.url = url;
    this.host = target.host;
    this.#basePath = target.pathname.replace(/\/$/, '');
    this.#agent = new Connections(connector(target, trusted));
  }

  /** `headers` are sent as they are, and Node adds none but `Connection`. */
  open(method: string, target: string, headers: string[]): ClientRequest {
    const path = this.#basePath + target;
    // Not `request()`: OpenTelemetry's instrumentation wraps that, garbles a list of headers, and records the URL.
    const outgoing = new ClientRequest({
      agent: this.#agent,
      method,
      path,
      headers,
      maxHeaderSize: MAX_REPLY_HEAD_BYTES,
    });
    // Otherwise Node silently drops the headers past a count.
    outgoing.maxHeadersCount = 0;
    return outgoing;
  }

  close(): void {
    this.#agent.destroy();
  }
}

class Connections extends Agent {
  readonly #connect: () => Socket;
  /** The agent's own `timeout` would cost a timer for each request. */
  readonly #sweeper = setInterval(() => this.#closeIdle(), SWEEP_MS).unref();
  readonly #readBefore = new WeakMap<Socket, number>();

  constructor(connectToApp: () => Socket) {
    super({ keepAlive: true });
    this.#connect = connectToApp;
  }

  override createConnection(): Socket {
    // Node writes a head that it sends ahead of its body in the socket's encoding, and UTF-8 would garble it.
    const socket = this.#connect().setNoDelay().setKeepAlive(true, PROBE_AFTER_MS).setDefaultEncoding('latin1');
    readOnAfterFailedWrite(socket);
    return socket;
  }

  override keepSocketAlive(socket: Socket): boolean {
    socket.on('data', closeUnasked);
    return true;
  }

  override reuseSocket(socket: Socket, outgoing: ClientRequest): void {
    super.reuseSocket(socket.off('data', closeUnasked), outgoing);
  }

  override destroy(): void {
    clearInterval(this.#sweeper);
    super.destroy();
  }

  #closeIdle(): void {
    for (const socket of Object.values(this.freeSockets).flatMap((sockets) => sockets ?? [])) {
      if (this.#readBefore.get(socket) === socket.bytesRead) socket.destroy();
      else this.#readBefore.set(socket, socket.bytesRead);
    }
  }
}

/** What an app sends on an idle connection must not become part of the next caller's reply (RFC 9112 section 9.2). */
function closeUnasked(this: Socket): void {
  this.destroy();
}

function connector({ protocol, hostname, port }: URL, trusted: readonly X509Certificate[] | undefined): () => Socket {
  const host = hostname.replace(/^\[|\]$/g, '');
  if (protocol === 'http:') return () => connect({ host, port: Number(port || 80) });

  const pinned = trusted?.map(({ fingerprint256 }) => fingerprint256);
  // A partial chain, so that the app's own certificate is enough, whoever issued it.
  const secureContext = createSecureContext(trusted && { ca: trusted.map(String), allowPartialTrustChain: true });
  return () =>
    connectTls({
      host,
      port: Number(port || 443),
      servername: isIP(host) ? undefined : host,
      secureContext,
      checkServerIdentity: (name, shown) =>
        pinned?.includes(shown.fingerprint256) ? undefined : checkServerIdentity(name, shown),
    });
}

/**
 * An app that refuses an upload answers and closes. The next write then fails, and Node would close the socket with the
 * answer unread (RFC 9112 section 9.6). So the write's error is ignored, and reading yields the answer or the failure.
 */
function readOnAfterFailedWrite(socket: Socket): void {
  const { _write: write, _writev: writev } = socket;
  const unlessClosed =
    (done: (error?: Error | null) => void) =>
    (error?: Error | null): void =>
      done(['EPIPE', 'ECONNRESET'].includes(errorCode(error) ?? '') ? null : error);
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, unlessClosed(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, unlessClosed(done));
}
