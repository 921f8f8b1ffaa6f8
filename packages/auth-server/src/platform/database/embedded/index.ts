import { setTimeout as sleep } from 'node:timers/promises';
import { errorCode, errorMessage } from '@keyturn/shared/service';
import pg from 'pg';
import { findBinaries } from './binaries.js';
import { connect, connectionUrl, connectOrStart, stop } from './cluster.js';
import { type Folder, openFolder } from './folder.js';
import { explainIfDiskFull } from './full-disk.js';
import { announce, exclusively, listAlive, type Presence } from './presence.js';
import { beforeFatalSignal } from './signals.js';

const MAX_RESTART_DELAY_MS = 10_000;
/** duplicate_database, and the unique_violation that the loser of a race gets instead. */
const ALREADY_EXISTS = ['42P04', '23505'];

/** `onProblem` hears why a restart has failed. */
type Listeners = Record<'onEvent' | 'onProblem', (message: string) => void>;

export interface EmbeddedPostgres {
  /** A connection string for `pg`, for this OS user only. It is valid until `close`, across restarts of PostgreSQL. */
  url(database: string): string;
  ensureDatabase(name: string): Promise<void>;
  /** Releases the database, and stops it if no other process is using it. */
  close(): Promise<void>;
}

/**
 * Opens the PostgreSQL server of a data folder. Any number of processes may share it: the first starts it, any of them
 * restarts it if it dies, and the last to close stops it.
 */
export async function openEmbeddedPostgres(
  dataDir: string,
  { onEvent = () => {}, onProblem = onEvent }: Partial<Listeners> = {},
): Promise<EmbeddedPostgres> {
  const binaries = findBinaries();
  try {
    const holder = new Holder(await openFolder(dataDir), binaries, { onEvent, onProblem });
    await holder.open();
    return holder;
  } catch (error) {
    throw await explainIfDiskFull(dataDir, error);
  }
}

class Holder implements EmbeddedPostgres {
  readonly #folder: Folder;
  readonly #binaries: string;
  readonly #onEvent: Listeners['onEvent'];
  readonly #onProblem: Listeners['onProblem'];
  readonly #closing = new AbortController();
  readonly #ignoreSignals = beforeFatalSignal(() => this.close());
  #presence: Presence | undefined;
  /** An idle connection, whose end shows that the server has stopped. */
  #watch: pg.Client | undefined;
  #attaching: Promise<void> = Promise.resolve();
  #closed: Promise<void> | undefined;

  constructor(folder: Folder, binaries: string, { onEvent, onProblem }: Listeners) {
    this.#folder = folder;
    this.#binaries = binaries;
    this.#onEvent = onEvent;
    this.#onProblem = onProblem;
  }

  async open(): Promise<void> {
    this.#attaching = this.#attach();
    try {
      await this.#attaching;
      this.#closing.signal.throwIfAborted();
    } catch (error) {
      await Promise.allSettled([this.close()]);
      // If a signal caused the close, let it end the process now, before the error is reported as a failure.
      await sleep(0);
      throw error;
    }
  }

  url(database: string): string {
    return connectionUrl(this.#folder, database);
  }

  async ensureDatabase(name: string): Promise<void> {
    await this.#attaching;
    const client = await connect(this.#folder);
    try {
      const { rowCount } = await client.query('SELECT FROM pg_database WHERE datname = $1', [name]);
      if (rowCount === 0) await client.query(`CREATE DATABASE ${pg.escapeIdentifier(name)}`);
    } catch (error) {
      if (!ALREADY_EXISTS.includes(errorCode(error) ?? '')) throw await explainIfDiskFull(this.#folder.path, error);
    } finally {
      await client.end();
    }
  }

  close(): Promise<void> {
    this.#closed ??= this.#release();
    return this.#closed;
  }

  #attach(): Promise<void> {
    return exclusively(this.#folder, async () => {
      this.#presence ??= await announce(this.#folder, 'holder');
      this.#watch = await connectOrStart(this.#folder, this.#binaries, this.#onEvent);
      this.#watch.once('end', () => {
        if (!this.#closing.signal.aborted) this.#attaching = this.#reattach();
      });
    });
  }

  async #reattach(): Promise<void> {
    const { signal } = this.#closing;
    this.#onEvent('Lost the connection to the embedded database; reconnecting, and restarting it if needed');
    for (let delay = 100; !signal.aborted; delay = Math.min(delay * 2, MAX_RESTART_DELAY_MS)) {
      try {
        await sleep(delay, undefined, { signal });
        await this.#attach();
        this.#onEvent('The embedded database is back');
        return;
      } catch (error) {
        if (!signal.aborted) this.#onProblem(errorMessage(await explainIfDiskFull(this.#folder.path, error)));
      }
    }
  }

  async #release(): Promise<void> {
    this.#closing.abort();
    try {
      await Promise.allSettled([this.#attaching]);
      await this.#watch?.end();
      await exclusively(this.#folder, async () => {
        await this.#presence?.withdraw();
        if ((await listAlive(this.#folder, 'holder')).length === 0) await stop(this.#folder);
      });
    } finally {
      await this.#folder.close();
      this.#ignoreSignals();
    }
  }
}
