import { EventEmitter } from 'node:events';
import pg from 'pg';

type PoolOptions = Pick<pg.PoolConfig, 'max' | 'maxLifetimeSeconds' | 'connectionTimeoutMillis'>;

/**
 * A pool of what `open` connects. The driver's own client is tied to one server and one way of using TLS from the moment
 * it is made, so the pool gets a stand-in, with the members that it also uses of `pg-native`'s client.
 */
export function createPool(open: () => Promise<pg.Client>, options: PoolOptions): pg.Pool {
  class PooledClient extends EventEmitter {
    #client: pg.Client | undefined;
    _queryable = true;

    connect(done: (error?: unknown) => void): void {
      open().then((client) => {
        this.#client = client;
        client.on('error', (error) => {
          this._queryable = false;
          if (this.listenerCount('error') > 0) this.emit('error', error);
        });
        client.once('end', () => this.emit('end'));
        done();
      }, done);
    }

    /** Keeps the pool from timing the connection. `open` has its own deadline, and can say which server missed it. */
    isConnected(): boolean {
      return true;
    }

    query(sql: string, values?: unknown[]): Promise<pg.QueryResult> | undefined {
      // The statements of one turn of the event loop go out in one packet.
      const socket = this.#client?.connection.stream;
      if (socket?.writableCorked === 0) {
        socket.cork();
        setImmediate(() => socket.uncork());
      }
      return this.#client?.query(sql, values);
    }

    end(done: () => void = () => {}): void {
      if (this.#client) this.#client.end(done);
      else done();
    }
  }
  const pool = new pg.Pool({ ...options, Client: PooledClient as unknown as typeof pg.Client });
  // An idle connection that is dropped leaves the pool, and nobody need know.
  pool.on('error', () => {});
  return pool;
}
