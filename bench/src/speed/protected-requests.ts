import { generateKeyPairSync, sign, verify } from 'node:crypto';
import { OperatorError } from '@keyturn/shared/service';
import pLimit from 'p-limit';
import { publishedKeys } from '../../../packages/auth-server/dist/model/keys/store.js';
import { describeReply, send } from '../http.js';
import { contest, type Entry, holdsAtSize, type Result, resultTable, timesAsFast } from './contest.js';
import { accessTokens, apiKeys } from './credentials.js';
import type { Bench, Scenario, Target } from './scenario.js';
import { type Server, startKeyturn, startOauth2Proxy, startPeer } from './servers.js';
import type { Site } from './site.js';
import { type Request, saveRequests, type Work } from './wrk.js';

const IN_ROTATION = 1_000;
const ROUTE = { path: '/contacts', success: '"caller":"' };

/** The guard catches up with its site's revocations before it reports ready, and follows the feed throughout. */
async function apiStarter(bench: Bench, site: Site): Promise<(title: string, check: string) => Promise<Server>> {
  const replica = await startKeyturn(bench, 'The issuer', site);
  const keys = await publishedKeys(bench.usual.installation.db);
  const kid = keys.find(({ alg, state }) => alg === 'ES256' && state === 'current')?.kid;
  return (title, check) =>
    startPeer(bench, title, 'api', { check, kid, root: site.root, replica: replica.origin, secret: site.secret });
}

/** The baseline's guard, if there is one. */
async function baselineEntry(bench: Bench, work: Work): Promise<Record<string, Entry>> {
  const { baseline } = bench;
  if (baseline === undefined) return {};
  const start = await apiStarter(bench, baseline);
  return { before: { server: await start(`Koa with Keyturn, ${baseline.commit}`, 'keyturn'), work } };
}

function noSlower({ baseline }: Bench, what: string, of: (name: string) => Result): Target[] {
  return baseline ? [timesAsFast(`${what}, against ${baseline.commit}`, of('keyturn'), of('before'), 1)] : [];
}

async function bearerWork({ scope, usual }: Bench, count: number): Promise<Work> {
  async function* requests(): AsyncGenerator<Request> {
    for await (const token of accessTokens(usual, count)) yield { credential: `Bearer ${token}` };
  }
  return { ...ROUTE, file: await saveRequests(scope, requests()) };
}

async function useKey({ title, origin }: Server, key: string): Promise<void> {
  const reply = await send(origin + ROUTE.path, undefined, undefined, { 'x-api-key': key });
  if (reply.status !== 200) throw new OperatorError(`${title} gave ${describeReply(reply)}`);
}

export const knownTokens: Scenario = {
  name: 'known-tokens',
  title: 'Protected requests, 1,000 tokens in rotation',
  async run(bench) {
    const work = await bearerWork(bench, IN_ROTATION);
    const keys = (await apiKeys(bench.usual, IN_ROTATION)).map((credential) => ({ credential }));
    const keyWork = { ...ROUTE, header: 'X-API-Key', file: await saveRequests(bench.scope, keys) };
    const start = await apiStarter(bench, bench.usual);
    const startLarge = await apiStarter(bench, bench.large);
    const withKeys = await start('Koa with Keyturn, API keys', 'keyturn-api-keys');
    // A key's first use is a trade at the issuer, which has a figure of its own and can outlast the warm-up.
    await pLimit(4).map(keys, ({ credential }) => useKey(withKeys, credential));
    const { all, of } = await contest<string>(bench, {
      large: { server: await startLarge('Koa with Keyturn, large', 'keyturn'), work },
      keyturn: { server: await start('Koa with Keyturn', 'keyturn'), work },
      ...(await baselineEntry(bench, work)),
      fastJwt: { server: await start("Koa with fast-jwt's cache", 'fast-jwt'), work },
      jose: { server: await start('Koa with jose', 'jose'), work },
      express: { server: await start('express-oauth2-jwt-bearer', 'express'), work },
      bare: { server: await start('Koa with no check', 'none'), work },
      apiKeys: { server: withKeys, work: keyWork },
    });
    return {
      lines: resultTable('API', all, 'megabytes'),
      targets: [
        timesAsFast('Tokens in rotation, against Koa with jose', of('keyturn'), of('jose'), 3),
        timesAsFast("Tokens in rotation, against fast-jwt's cache", of('keyturn'), of('fastJwt'), 1),
        ...noSlower(bench, 'Tokens in rotation', of),
        holdsAtSize('Tokens in rotation', of('large'), of('keyturn')),
      ],
    };
  },
};

export const newTokens: Scenario = {
  name: 'new-tokens',
  title: 'Protected requests, every token new',
  async run(bench) {
    const count = Math.ceil((bench.warmUp + bench.rounds * bench.seconds) * signatureChecksASecond());
    const work = { ...(await bearerWork(bench, count)), once: true };
    const start = await apiStarter(bench, bench.usual);
    const startLarge = await apiStarter(bench, bench.large);
    const { all, of } = await contest<string>(bench, {
      large: { server: await startLarge('Koa with Keyturn, large', 'keyturn'), work },
      keyturn: { server: await start('Koa with Keyturn', 'keyturn'), work },
      ...(await baselineEntry(bench, work)),
      jose: { server: await start('Koa with jose', 'jose'), work },
    });
    return {
      lines: resultTable('API', all, 'megabytes'),
      targets: [
        timesAsFast('New tokens, against Koa with jose', of('keyturn'), of('jose'), 1),
        ...noSlower(bench, 'New tokens', of),
        holdsAtSize('New tokens', of('large'), of('keyturn')),
      ],
    };
  },
};

export const gate: Scenario = {
  name: 'gate',
  title: 'The gate as a reverse proxy, 1,000 tokens in rotation',
  async run(bench) {
    const work = await bearerWork(bench, IN_ROTATION);
    const replica = await startKeyturn(bench, 'The issuer', bench.usual);
    // On wrk's core, or its time would count for both proxies and bring their rates closer.
    const beside = { ...bench, serverCore: bench.loadCore };
    const upstream = await startPeer(beside, 'The upstream', 'proxy', { role: 'upstream' });
    const settings = { upstream: upstream.origin, replica: replica.origin, secret: bench.usual.secret };
    const { baseline } = bench;
    const peer = async (title: string, role: string, root = bench.usual.root): Promise<Entry> => ({
      server: await startPeer(bench, title, 'proxy', { ...settings, role, root }),
      work,
    });
    const { all, of } = await contest<string>(bench, {
      gate: await peer('The gate', 'gate'),
      ...(baseline && { before: await peer(`The gate, ${baseline.commit}`, 'gate', baseline.root) }),
      oauth2Proxy: { server: await startOauth2Proxy(bench, upstream.origin, replica.origin), work },
      library: await peer('http-proxy-3 with no check', 'library'),
    });
    const { megabytes } = of('gate');
    return {
      lines: resultTable('Proxy', all, 'megabytes'),
      targets: [
        timesAsFast('The gate, against oauth2-proxy', of('gate'), of('oauth2Proxy'), 1),
        timesAsFast('The gate, against http-proxy-3 with no check', of('gate'), of('library'), 0.8),
        ...(baseline ? [timesAsFast(`The gate, against ${baseline.commit}`, of('gate'), of('before'), 0.9)] : []),
        {
          what: "The gate's memory",
          wanted: 'under 130 MB',
          measured: `${megabytes.toFixed(0)} MB`,
          met: megabytes < 130,
        },
      ],
    };
  },
};

/** With nothing else to do. No server on one core can use up tokens faster. */
function signatureChecksASecond(): number {
  const checks = 1_000;
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const message = Buffer.alloc(500);
  const signature = sign('sha256', message, privateKey);
  const before = process.cpuUsage();
  for (let done = 0; done < checks; done++) verify('sha256', message, publicKey, signature);
  const { user, system } = process.cpuUsage(before);
  return (checks * 1e6) / (user + system);
}
