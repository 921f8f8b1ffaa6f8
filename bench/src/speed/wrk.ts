import { execFile } from 'node:child_process';
import { createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { errorCode, OperatorError } from '@keyturn/shared/service';
import { z } from 'zod';
import type { Scope } from '../scope.js';

const SCRIPT = fileURLToPath(new URL('../../src/speed/wrk.lua', import.meta.url));

/** A GET, or with `form` a POST. */
export type Request = { credential: string; form?: Record<string, string> };

export type Work = {
  /** From `saveRequests`. */
  file: string;
  path: string;
  /** The header that carries the credential. Default: Authorization. */
  header?: string;
  /** Text that the body of every reply must hold. */
  success: string;
  /** No request is sent to a server twice, and running out of them fails the run. */
  once?: boolean;
  connections?: number;
  /** A 503 is counted, and does not fail the run. */
  mayRefuse?: boolean;
  /** For a reply that does not show it: how many requests have taken effect so far. */
  countDone?(): Promise<number>;
};

const summary = z.object({
  good: z.number(),
  bad: z.number(),
  refused: z.number(),
  lost: z.number(),
  example: z.string(),
  ranOut: z.boolean(),
  offset: z.number(),
  seconds: z.number(),
  p50Ms: z.number(),
  p99Ms: z.number(),
});

export type Burst = { replies: number; refused: number; seconds: number; p50Ms: number; p99Ms: number };

export async function saveRequests(
  scope: Scope,
  requests: Iterable<Request> | AsyncIterable<Request>,
): Promise<string> {
  const file = join(await scope.temporaryFolder(), 'requests');
  await pipeline(async function* () {
    for await (const { credential, form } of requests) yield `${credential}\t${new URLSearchParams(form)}\n`;
  }, createWriteStream(file));
  return file;
}

/** Each call loads the server for a while, going on from where the last one stopped. Throws if any reply is wrong. */
export function loader(title: string, origin: string, work: Work): (seconds: number) => Promise<Burst> {
  const { file, path, header = 'Authorization', success, once = false, connections = 32 } = work;
  let offset = 0;
  return async (seconds) => {
    const options = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout=30s', `--script=${SCRIPT}`];
    const script = [file, String(offset), once ? 'once' : 'again', header, success];
    const doneBefore = (await work.countDone?.()) ?? 0;
    const { stdout } = await promisify(execFile)('wrk', [...options, origin + path, '--', ...script]).catch(explain);
    const result = summary.parse(JSON.parse(stdout.trim().split('\n').at(-1) ?? ''));
    offset = result.offset;
    if (result.ranOut) throw new OperatorError(`${title} used up the requests that may be sent only once.`);
    if (result.bad > (work.mayRefuse ? result.refused : 0))
      throw new OperatorError(`${title} gave ${result.bad} wrong replies, such as: ${result.example}`);
    if (result.lost > 0) throw new OperatorError(`${title} left ${result.lost} requests unanswered.`);
    if (result.good === 0 && !work.mayRefuse) throw new OperatorError(`${title} gave no reply in ${seconds} s.`);
    if (work.countDone && (await onceStill(work.countDone)) - doneBefore < result.good)
      throw new OperatorError(`${title} answered more requests than it carried out.`);
    return { ...result, replies: result.good };
  };
}

/** A server goes on with the requests that wrk has abandoned, and they must not count against the next round. */
async function onceStill(count: () => Promise<number>): Promise<number> {
  for (let earlier = -1; ; await sleep(250)) {
    const latest = await count();
    if (latest === earlier) return latest;
    earlier = latest;
  }
}

function explain(error: unknown): never {
  if (errorCode(error) !== 'ENOENT') throw error;
  throw new OperatorError('wrk is not installed. On Debian or Ubuntu: apt-get install wrk');
}
