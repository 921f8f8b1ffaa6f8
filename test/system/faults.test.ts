import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, onTestFinished, test } from 'vitest';
import { crash, LEAST_KILLS } from '../../bench/src/drill/crash.js';
import { runDrill } from '../../bench/src/drill/drill.js';
import { flood, withstand } from '../../bench/src/drill/flood.js';
import { hang } from '../../bench/src/drill/hang.js';
import { interruptedChanges } from '../../bench/src/drill/interrupted.js';
import { brokenIssuer } from '../../bench/src/drill/issuer.js';
import { Ledger } from '../../bench/src/drill/ledger.js';
import { WITH_PROBE } from '../../bench/src/drill/memory.js';
import { Findings, type Scenario } from '../../bench/src/drill/scenario.js';
import { startSite, untilServing } from '../../bench/src/drill/site.js';
import { skew } from '../../bench/src/drill/skew.js';
import { send } from '../../bench/src/http.js';
import { startPostgres } from '../../bench/src/postgres.js';
import { Scope } from '../../bench/src/scope.js';
import { freePorts, killOutright, startNodeServer } from '../../bench/src/server-process.js';
import { query } from '../support/database.js';

/** Runs the short form, which must give no wrong answer. Returns the cells of its tables, by their row's name. */
async function shortForm(scenario: Scenario) {
  const lines: string[] = [];
  const sizes = { rotations: 1, samples: 1, kills: LEAST_KILLS, flood: 2_000, guesses: 100, sweep: false };
  const run = { ...sizes, algorithm: 'ES256', targets: false, required: true, timeLimit: 280 } as const;
  const passed = await runDrill([scenario], run, new AbortController().signal, (line) => lines.push(line));
  expect(passed, lines.join('\n')).toBe(true);
  const rows = lines
    .filter((line) => /^\| [^-]/.test(line))
    .map((line) =>
      line
        .slice(2, -2)
        .trim()
        .split(/ +\| +/),
    );
  return Object.fromEntries(rows.map(([name, ...cells]) => [name, cells]));
}

const SOME = expect.stringMatching(/^[1-9]/);

test('replicas and a command whose clocks are wrong say so, and do no harm', async () => {
  const harmless = ['yes', expect.stringMatching(/^[01]$/), 'kept', expect.stringMatching(/^\d/)];
  expect(await shortForm(skew)).toMatchObject({
    'a year ahead': harmless,
    '20 s behind': harmless,
    'stepped to a year behind': harmless,
    'stepped to a year ahead': harmless,
    'a command two days ahead': ['yes', '-', '-', 'revoked'],
  });
});

test('kills amid every kind of write lose nothing, redeem no code twice and sign nobody out', async () => {
  const cut = [SOME, SOME, SOME];
  expect(await shortForm(crash)).toMatchObject({
    refresh: cut,
    'code redemption': cut,
    revocation: cut,
    'key rotation': cut,
  });
});

test('a migration or a command that is killed halfway leaves nothing, and can be done again', async () => {
  expect(await shortForm(interruptedChanges)).toMatchObject({
    'PostgreSQL, amid a migration': ['0 tables left'],
    'a replica, amid a migration': [SOME],
    '`keyturn apply`, amid its change': ['0 of 2 entries changed, and 2 when run again'],
  });
});

test('revocations get past a frozen replica, and a database that hangs means 503 until it answers', async () => {
  expect(await shortForm(hang)).toMatchObject({
    refresh: ['503', SOME],
    'API, valid token': ['200', expect.anything()],
  });
});

test('guards keep their keys while the issuer hangs or talks nonsense, and give 503 for a new key', async () => {
  const rows = Object.values(await shortForm(brokenIssuer)).slice(1);
  expect(rows).toEqual(Array(5).fill(['200, 200', '503, 503', '503', SOME]));
});

test('floods leave honest traffic served and memory flat, under a heap cap', async () => {
  const rows = Object.values(await shortForm(flood)).slice(1);
  expect(rows.map((cells) => cells.slice(0, 3))).toEqual(Array(6).fill([SOME, SOME, '0']));
});

describe('the checks notice', () => {
  function newScope() {
    const scope = new Scope();
    onTestFinished(() => scope.close());
    return scope;
  }

  test('a database that forgets what it has acknowledged', async () => {
    const scope = newScope();
    const url = await startPostgres(scope);
    const site = await startSite(scope, url, 'ES256');
    const findings = new Findings();
    const ledger = new Ledger(site, findings);
    await ledger.start();
    await ledger.untilEachWriteIsMade();
    await ledger.untilEachWriteIsMade();
    await ledger.traffic.stop();
    // Of a token by the current key, since those by the keys that are lost below stay refused anyway.
    await ledger.revoke();
    // A replica that outlived the loss would put back the revocations that it remembers.
    const replicas = site.cluster.processes;
    await Promise.all(replicas.map(({ running }) => killOutright(running)));
    await query(
      url,
      `delete from revocations;
       update grants set generation = 0;
       update authorization_codes set grant_id = null;
       delete from signing_keys where state = 'retired'`,
    );
    await Promise.all(replicas.map((replica) => startNodeServer(scope, replica)));
    await untilServing(site);
    await ledger.close();
    expect([...findings.faults.keys()]).toEqual([
      'An acknowledged revocation was lost.',
      'A code that was redeemed again got 200.',
      'An acknowledged key rotation was lost.',
      'An acknowledged refresh was lost.',
      expect.stringMatching(/^\d+ codes were spent, and made \d+ grants/),
    ]);
  });

  test('a server that keeps what a flood sends it, throttles nothing and fails honest requests', async () => {
    const scope = newScope();
    const [port] = await freePorts(1);
    const origin = `http://127.0.0.1:${port}`;
    const script = join(await scope.temporaryFolder(), 'leaky.cjs');
    await writeFile(
      script,
      `const kept = [];
       require('node:http').createServer((request, response) => {
         kept.push(request.headers.authorization);
         response.end();
       }).listen(${port}, '127.0.0.1');`,
    );
    const server = {
      title: 'Leaky',
      script: pathToFileURL(script),
      args: [],
      env: {},
      nodeOptions: WITH_PROBE,
      origin,
    };
    const target = await startNodeServer(scope, server);
    const findings = new Findings();
    const leak = {
      name: 'leak',
      target,
      requests: 2_000,
      connections: 8,
      statuses: [200, 429],
      throttled: 0.75,
      // No round can meet it, so the machine's speed does not count.
      roundTargetMs: 0,
      send: () => send(origin, 'x'.repeat(3_000)),
    };
    await withstand(scope, leak, () => Promise.reject(new Error('not served')), findings);
    expect([...findings.faults.keys()]).toEqual([
      'leak: not served',
      expect.stringContaining('memory grew by'),
      'leak: only 0 of 2000 requests were throttled.',
    ]);
    expect(findings.missedTargets).toEqual([expect.stringContaining('an honest round took')]);
  });
});
