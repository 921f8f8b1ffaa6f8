import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { createTestIssuer } from '@keyturn/resource-server/testing';
import { onTestFinished } from 'vitest';
import { readGateConfig } from '../../src/gate/config.js';
import { rulesDocument } from '../../src/gate/rules.js';
import { startGate } from '../../src/gate/server.js';
import { dial, startRawApp } from './wire.js';

export const HOST: [string, string] = ['Host', 'app.test'];
export const CHUNKED: [string, string] = ['Transfer-Encoding', 'chunked'];
export const HANDSHAKE: [string, string][] = [
  ['Connection', 'Upgrade'],
  ['Upgrade', 'websocket'],
];

const RULES = [
  { path: '/admin/*', roles: ['Administrator'] },
  { path: '/*', allow: 'anyone' },
];

/**
 * A gate in front of a raw app, until the end of the test. `accepted` are the callers' sockets that it holds open.
 * `log` leaves out the guard's lines, which come at any time.
 */
export async function startProxy({ env = {}, rules = RULES, headers = undefined } = {}) {
  const [issuer, app] = await Promise.all([createTestIssuer(), startRawApp()]);
  const settings = {
    GATE_PORT: '0',
    KEYTURN_ISSUER: issuer.url,
    GATE_AUDIENCE: issuer.audience,
    GATE_UPSTREAM: app.url,
  };
  const log = [];
  onTestFinished(issuer.close);
  const gate = await startGate(readGateConfig({ ...settings, ...env }), rulesDocument.parse({ headers, rules }).rules, {
    write: (line) => line.includes('"guard":') || log.push(JSON.parse(line)),
  });

  const accepted = new Set<Socket>();
  const note = ({ socket }) => {
    if (gate.url.endsWith(`:${socket.localPort}`)) accepted.add(socket.once('close', () => accepted.delete(socket)));
  };
  subscribe('net.server.socket', note);
  onTestFinished(async () => {
    unsubscribe('net.server.socket', note);
    await gate.close();
  });
  const as = async (user: object): Promise<[string, string]> => ['Authorization', `Bearer ${await issuer.mint(user)}`];
  return { app, gate, log, accepted, as, call: () => dial(gate.url) };
}
