import type { Socket } from 'node:net';
import { LINGER_MS } from './caller-connection.js';

/** Joins the two ends of a WebSocket, until either leaves. */
export function tunnel(caller: Socket, app: Socket): void {
  app.on('error', () => app.destroy()).on('timeout', () => app.destroy());
  caller.pipe(app).pipe(caller);
  // The pipe has told the app, which may still have a last word.
  caller.once('end', () => app.setTimeout(LINGER_MS));
  caller.once('close', () => app.destroy());
  app.once('close', () => caller.end(() => caller.destroy()));
}
