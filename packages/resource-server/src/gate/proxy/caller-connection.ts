import { type IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';

/** For pipelined requests behind the one that is being answered. Node reads on however many there are. */
const MAX_WAITING = 256;
const MAX_WAITING_BYTES = 1024 * 1024;
/** RFC 6455 section 4.1 has a caller send nothing before the handshake is answered. */
const MAX_EARLY_BYTES = 65_536;
/** How long a peer that has been told of the end may stay silent before its connection is closed. */
export const LINGER_MS = 5_000;
const MAX_LINGER_MS = 30_000;

/** `bytesRead` is the socket's count when the turn began to wait. */
type Turn = { request?: IncomingMessage; begin(): void; bytesRead?: number };

/**
 * A caller's connection. Its requests take turns, so that they reach the app in order (RFC 9112 section 9.3.2), each is
 * judged when it is sent on, and none is sent on that can no longer be answered.
 */
export class CallerConnection {
  readonly socket: Socket;
  readonly #waiting: Turn[] = [];
  #current: ServerResponse | undefined;
  /** Its body may go on after its reply. */
  #latest: IncomingMessage | undefined;
  #isBroken = false;
  #early: Buffer = Buffer.alloc(0);

  constructor(socket: Socket) {
    // Node writes a head that it sends ahead of its body in the socket's encoding, and UTF-8 would garble it.
    this.socket = socket.setDefaultEncoding('latin1');
    // Node calls this after a connection's last response. Closing while the caller still sends would reset the
    // connection, and the caller might never read that response (RFC 9112 section 9.6).
    socket.destroySoon = () => {
      socket.end().setTimeout(LINGER_MS);
      // The server's limit for a whole request holds until then.
      if (this.#latest?.complete === false) this.#latest.once('end', this.#closeBeforeLong);
      else this.#closeBeforeLong();
    };
    socket.on('timeout', () => {
      // A caller may wait in silence for as long as the app does, but not leave its reply unread.
      const waitsForApp = (this.#current !== undefined && socket.writable) || this.#latest?.isPaused();
      if (!waitsForApp || socket.writableLength > 0) socket.destroy();
    });
  }

  get isFull(): boolean {
    const since = this.#waiting[0]?.bytesRead;
    return (
      this.#waiting.length >= MAX_WAITING || (since !== undefined && this.socket.bytesRead - since > MAX_WAITING_BYTES)
    );
  }

  serveInTurn(request: IncomingMessage, response: ServerResponse, serve: () => void): void {
    this.#add({ request, begin: () => this.#begin(response, serve) });
  }

  /** Node has let go of the socket, and makes no response for a handshake. `head` has arrived behind the request. */
  serveHandshakeInTurn(request: IncomingMessage, head: Buffer, serve: (response: ServerResponse) => void): void {
    const { socket } = this;
    this.#early = head;
    // Only a socket that is read tells when its caller leaves.
    socket.on('error', close).on('end', close).on('data', this.#keepEarly);
    this.#add({
      begin: () => {
        const response = Object.assign(new ServerResponse(request), { shouldKeepAlive: false });
        response.once('finish', () => socket.destroySoon()).assignSocket(socket);
        this.#begin(response, () => serve(response));
      },
    });
  }

  /** Hands the socket over after a handshake, with what the caller has sent meanwhile. */
  release(): Buffer {
    this.socket.off('end', close).off('data', this.#keepEarly);
    return this.#early;
  }

  /** For bytes that are no request, or come too late. `refuse` writes to the socket, and so must not break into a reply. */
  refuseInTurn(refuse: () => void): void {
    // To Node, a caller who leaves in mid-request has only sent bad bytes.
    if (this.#current && this.socket.readableEnded) this.socket.destroy();
    if (this.#isBroken) return;
    this.#isBroken = true;
    if (!this.socket.writable) this.#closeBeforeLong();
    if (this.#current?.req.complete === false) {
      if (this.#current.headersSent) this.cut();
      else refuse();
      return;
    }
    if (this.#waiting.at(-1)?.request?.complete === false) this.#waiting.pop();
    this.#add({ begin: refuse });
  }

  /** Ends the connection in a way that no caller takes for the end of a reply. */
  cut(): void {
    const { socket } = this;
    // HTTP/1.0 has no chunks, so a reply without a length ends with an orderly close.
    const needsReset = this.#current?.req.httpVersion === '1.0' && socket.writable && !(socket instanceof TLSSocket);
    if (needsReset) socket.resetAndDestroy();
    else socket.destroy();
  }

  #add(turn: Turn): void {
    if (this.#current === undefined && this.socket.writable) turn.begin();
    else this.#waiting.push({ ...turn, bytesRead: this.socket.bytesRead });
  }

  readonly #next = (): void => {
    this.#current = undefined;
    if (this.socket.writable) this.#waiting.shift()?.begin();
  };

  #begin(response: ServerResponse, serve: () => void): void {
    this.#current = response.on('close', this.#next);
    this.#latest = response.req;
    serve();
  }

  /** Every byte puts off the socket's own time-out. */
  readonly #closeBeforeLong = (): void => {
    const deadline = setTimeout(() => this.socket.destroy(), MAX_LINGER_MS).unref();
    this.socket.once('close', () => clearTimeout(deadline));
  };

  readonly #keepEarly = (bytes: Buffer): void => {
    this.#early = Buffer.concat([this.#early, bytes]);
    if (this.#early.length > MAX_EARLY_BYTES) this.socket.destroy();
  };
}

function close(this: Socket): void {
  this.destroy();
}
