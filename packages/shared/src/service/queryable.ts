import type pg from 'pg';

/** A pool or an open transaction. */
export type Queryable = {
  query<Row extends pg.QueryResultRow>(sql: string, values?: unknown[]): Promise<Row[]>;
};

/** Statements that are made together, as with `Promise.all`, run in that order and share a round trip. */
export type Transaction = Queryable & {
  /** For a write whose result nobody needs: it yields no rows, at once. If it fails, so does the transaction. */
  deferred: Queryable;
};
