import { errorMessage } from '@keyturn/shared/service';
import type { Logger } from 'pino';

export type Job = { name: string; everyMs: number; run(signal: AbortSignal): unknown };

/** A limit, because an error message can hold a number that differs each time. */
const MAX_LOGGED_CAUSES = 10;

/** Repeats each job until the returned function is called. Logs each cause of failure once, and the recovery. */
export function startJobs(jobs: Job[], log: Logger): () => Promise<void> {
  const stops = jobs.map((job) => repeat(job, log));
  return async () => {
    await Promise.all(stops.map((stop) => stop()));
  };
}

/** One timer serves all the runs. A new abortable sleep for each would be a good part of an idle server's work. */
function repeat(job: Job, log: Logger): () => Promise<void> {
  const stop = new AbortController();
  const causes = new Set<string>();
  let running = Promise.resolve();
  const timer = setTimeout(() => {
    running = run();
  }, job.everyMs);

  async function run(): Promise<void> {
    try {
      await job.run(stop.signal);
      if (causes.size > 0) log.info({ job: job.name }, 'A background job works again.');
      causes.clear();
    } catch (error) {
      logOnce(errorMessage(error));
    }
    if (!stop.signal.aborted) timer.refresh();
  }

  function logOnce(reason: string): void {
    if (causes.has(reason) || causes.size === MAX_LOGGED_CAUSES) return;
    causes.add(reason);
    log.error({ job: job.name, reason }, 'A background job failed, and will be retried.');
  }

  return () => {
    stop.abort();
    clearTimeout(timer);
    return running;
  };
}
