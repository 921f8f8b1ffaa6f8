// HTTP/1.1 over raw sockets, with a parser of its own, so that tests see the bytes and not Node's reading of them.
// Bytes are held as Latin-1 text.

import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

export type Fields = [name: string, value: string][];
export type Message = { line: string; headers: Fields; body: string; trailers: Fields };

export const headOf = (line: string, headers: Fields = []) => `${line}\r\n${linesOf(headers)}\r\n`;

export const chunked = (pieces: string[], trailers: Fields = []) =>
  `${pieces.map((piece) => `${piece.length.toString(16)}\r\n${piece}\r\n`).join('')}0\r\n${linesOf(trailers)}\r\n`;

export const valuesOf = ({ headers }: Pick<Message, 'headers'>, name: string) =>
  headers.filter(([given]) => given.toLowerCase() === name).map(([, value]) => value);

export const statusOf = (reply: Message | undefined) => reply && Number(reply.line.split(' ')[1]);

const linesOf = (fields: Fields) => fields.map(([name, value]) => `${name}: ${value}\r\n`).join('');

/** One end of a connection. A read gives `undefined` if the connection ends before what it asks for. */
export class Wire {
  readonly closed: Promise<unknown>;
  #unread = '';
  #hasEnded = false;
  #wake = () => {};

  constructor(readonly socket: Socket) {
    this.closed = new Promise((resolve) => socket.once('close', resolve));
    const end = () => {
      this.#hasEnded = true;
      this.#wake();
    };
    socket.setNoDelay().on('error', end).on('end', end).on('close', end);
    socket.on('data', (bytes) => {
      this.#unread += bytes.toString('latin1');
      this.#wake();
    });
  }

  send(bytes: string) {
    this.socket.write(bytes, 'latin1');
    return this;
  }

  async take(length: number) {
    while (this.#unread.length < length) if (!(await this.#more())) return undefined;
    const taken = this.#unread.slice(0, length);
    this.#unread = this.#unread.slice(length);
    return taken;
  }

  async rest() {
    while (await this.#more());
    return this.take(this.#unread.length);
  }

  /** A message without its body. */
  async head(): Promise<Message | undefined> {
    const line = await this.#line();
    const headers = line === undefined ? undefined : await this.#fields();
    return headers && { line, headers, body: '', trailers: [] };
  }

  /** Completes a message by RFC 9112 section 6.3. */
  async body(message: Message | undefined): Promise<Message | undefined> {
    if (message === undefined) return undefined;
    if (valuesOf(message, 'transfer-encoding').length === 0) {
      const [length] = valuesOf(message, 'content-length');
      const lastsToEnd = length === undefined && message.line.startsWith('HTTP/');
      const body = await (lastsToEnd ? this.rest() : this.take(Number(length ?? 0)));
      return body === undefined ? undefined : { ...message, body };
    }
    for (let body = ''; ; ) {
      const size = Number.parseInt(await this.#line(), 16);
      if (size === 0) return this.#fields().then((trailers) => trailers && { ...message, body, trailers });
      const piece = size > 0 ? await this.take(size + 2) : undefined;
      if (!piece?.endsWith('\r\n')) return undefined;
      body += piece.slice(0, -2);
    }
  }

  async request() {
    return this.body(await this.head());
  }

  /** The next reply, interim or final, to a request with this method. */
  async reply(method = 'GET') {
    const head = await this.head();
    const status = statusOf(head);
    return method === 'HEAD' || status < 200 || status === 204 || status === 304 ? head : this.body(head);
  }

  async #line() {
    while (!this.#unread.includes('\r\n')) if (!(await this.#more())) return undefined;
    return (await this.take(this.#unread.indexOf('\r\n') + 2)).slice(0, -2);
  }

  async #fields() {
    const fields: Fields = [];
    for (let line = await this.#line(); line !== ''; line = await this.#line()) {
      if (line === undefined) return undefined;
      const colon = line.indexOf(':');
      fields.push([line.slice(0, colon), line.slice(colon + 1).replace(/^[ \t]+|[ \t]+$/g, '')]);
    }
    return fields;
  }

  async #more() {
    if (this.#hasEnded) return false;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
    });
    return true;
  }
}

/** A connection until the end of the test. */
export async function dial(url: string) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1');
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return new Wire(socket);
}

export const OK = headOf('HTTP/1.1 200 OK', [['Content-Length', '0']]);

/**
 * An app until the end of the test. `app.serve` is given each connection. By default it notes each whole request in
 * `app.seen`, and leaves the reply to `app.answer`.
 */
export async function startRawApp() {
  const app = {
    url: '',
    seen: [] as Message[],
    open: new Set<Socket>(),
    connections: 0,
    answer: (wire: Wire, _request: Message): unknown => wire.send(OK),
    async serve(wire: Wire): Promise<unknown> {
      for (let request = await wire.request(); request; request = await wire.request()) {
        app.seen.push(request);
        await app.answer(wire, request);
      }
      return undefined;
    },
    stop() {
      server.close();
      for (const socket of app.open) socket.destroy();
    },
  };
  const server = createServer((socket) => {
    app.connections++;
    app.open.add(socket.once('close', () => app.open.delete(socket)));
    void app.serve(new Wire(socket));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(app.stop);
  return Object.assign(app, { url: `http://127.0.0.1:${server.address().port}` });
}
