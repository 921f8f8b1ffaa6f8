import pg from 'pg';
import { errorMessage } from '../errors.js';

/** The database cannot answer now. Callers get 503, and a retry may succeed. */
export class DatabaseUnavailableError extends Error {
  override name = 'DatabaseUnavailableError';

  constructor(cause: unknown) {
    super(`The database is unavailable: ${errorMessage(cause)}`, { cause });
  }
}

/** A pool or an open transaction. */
export type Queryable = {
  query<Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<Row[]>;
};

export type DatabaseOptions = {
  maxConnections?: number;
  /** The longest wait for a connection, and for one statement. 0 lets a statement run for any time. */
  timeoutMs?: number;
};

const DEFAULT_TIMEOUT_MS = 5_000;

// PostgreSQL ends a transaction whose process has been silent this long, or one that is frozen or cut off would keep
// its locks from the others, and with them hold up revocations.
const SILENCE_MS = 2_000;
/** For long jobs, whose large heaps can stall them, and for snapshots, which hold up no writer. */
const LONG_SILENCE_MS = 10_000;
/** A process that lives speaks up this often while it works between two statements, as when it makes an RSA key. */
const HEARTBEAT_MS = 250;
/** But not for ever, in case that work is stuck. */
const MAX_HEARTBEATS = 30_000 / HEARTBEAT_MS;

/** SQLSTATE classes for connection, login, missing database, rollback, resources, shutdown and I/O; and read-only. */
const OUTAGE_STATES = /^(08|28|3D|40|53|57|58|25006|25P03|55P03)/;

/**
 * A pool that reports every outage as one error type. It keeps no state on a connection outside a transaction, and
 * times statements on the client, so it works through PgBouncer in transaction mode and notices a server that hangs.
 */
export class Database implements Queryable {
  readonly #pool: pg.Pool;
  readonly #timeoutMs: number;
  #answeredAt = 0;
  /** Once a caller has waited in vain, one at a time tries again, and the others are refused at once. */
  #state: 'answering' | 'hanging' | 'retrying' = 'answering';

  constructor(url: string, { maxConnections = 10, timeoutMs = DEFAULT_TIMEOUT_MS }: DatabaseOptions = {}) {
    this.#timeoutMs = timeoutMs;
    this.#pool = new pg.Pool({
      connectionString: url,
      max: maxConnections,
      connectionTimeoutMillis: timeoutMs || DEFAULT_TIMEOUT_MS,
      query_timeout: timeoutMs,
      keepAlive: true,
    });
    // Without listeners a dropped connection ends the process. The statement that it interrupts reports it.
    this.#pool.on('error', () => {});
    this.#pool.on('connect', (client) => client.on('error', () => {}));
  }

  get usage(): { open: number; idle: number; waiting: number } {
    return { open: this.#pool.totalCount, idle: this.#pool.idleCount, waiting: this.#pool.waitingCount };
  }

  query<Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<Row[]> {
    return this.#withConnection((connection) => connection.query<Row>(sql, values));
  }

  /** Commits when `work` returns, and rolls back when it throws. */
  transaction<T>(work: (transaction: Queryable) => Promise<T>): Promise<T> {
    return this.#within('begin isolation level read committed', this.#timeoutMs ? SILENCE_MS : LONG_SILENCE_MS, work);
  }

  /** A read-only transaction whose statements all see the same moment. */
  snapshot<T>(work: (transaction: Queryable) => Promise<T>): Promise<T> {
    return this.#within('begin isolation level repeatable read read only', LONG_SILENCE_MS, work);
  }

  close(): Promise<void> {
    return this.#pool.end();
  }

  #within<T>(begin: string, silenceMs: number, work: (transaction: Queryable) => Promise<T>): Promise<T> {
    return this.#withConnection(async (connection) => {
      // The server times statements too. Otherwise each that a frozen process has waiting for a lock would get it in
      // turn, and keep it for the whole silence.
      await connection.query(
        `${begin}; set local idle_in_transaction_session_timeout = ${silenceMs}; set local statement_timeout = ${this.#timeoutMs}`,
      );
      try {
        const result = await withHeartbeat(connection, work);
        await connection.query('commit');
        return result;
      } catch (error) {
        if (!(error instanceof DatabaseUnavailableError)) await connection.query('rollback');
        throw error;
      }
    });
  }

  async #withConnection<T>(work: (connection: Queryable) => Promise<T>): Promise<T> {
    if (this.#state === 'retrying') throw new DatabaseUnavailableError(new Error('it has stopped answering'));
    const isRetry = this.#state === 'hanging';
    if (isRetry) this.#state = 'retrying';
    const startedAt = performance.now();
    try {
      return await this.#checkOut(work);
    } catch (error) {
      // Less than the whole limit, because a timer can fire a little early.
      const silentMs = performance.now() - Math.max(startedAt, this.#answeredAt);
      const hangs =
        error instanceof DatabaseUnavailableError && this.#timeoutMs > 0 && silentMs > 0.9 * this.#timeoutMs;
      if (isRetry || this.#state === 'answering') this.#state = hangs ? 'hanging' : 'answering';
      throw error;
    }
  }

  async #checkOut<T>(work: (connection: Queryable) => Promise<T>): Promise<T> {
    const client = await this.#pool.connect().catch((error: unknown) => {
      throw new DatabaseUnavailableError(error);
    });
    let broken = false;
    const query = async <Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<Row[]> => {
      try {
        const { rows } = await client.query<Row>(sql, values);
        this.#answeredAt = performance.now();
        this.#state = 'answering';
        return rows;
      } catch (error) {
        if (error instanceof pg.DatabaseError && !OUTAGE_STATES.test(error.code ?? '')) throw error;
        throw new DatabaseUnavailableError(error);
      }
    };
    try {
      return await work({ query });
    } catch (error) {
      broken = error instanceof DatabaseUnavailableError;
      throw error;
    } finally {
      client.release(broken);
    }
  }
}

async function withHeartbeat<T>(connection: Queryable, work: (transaction: Queryable) => Promise<T>): Promise<T> {
  let running = 0;
  let beats = 0;
  /** Stays set if it fails, so that the work fails too, and is never taken for committed. */
  let beat: Promise<void> | undefined;
  const timer = setInterval(() => {
    if (running > 0 || beat !== undefined || ++beats > MAX_HEARTBEATS) return;
    // An empty statement is allowed in any state of a transaction.
    beat = connection.query(';').then(() => {
      beat = undefined;
    });
    beat.catch(() => {});
  }, HEARTBEAT_MS);

  async function query<Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<Row[]> {
    running++;
    try {
      if (beat) await beat;
      return await connection.query<Row>(sql, values);
    } finally {
      running--;
      beats = 0;
    }
  }
  try {
    return await work({ query });
  } finally {
    clearInterval(timer);
    await beat;
  }
}
