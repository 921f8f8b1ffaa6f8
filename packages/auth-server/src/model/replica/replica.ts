import { setTimeout as sleep } from 'node:timers/promises';
import { type Precondition, type Reader, sqlText, UntrustedDatabaseError } from '@keyturn/shared/service';
import type { RewindReport } from '../../platform/audit/events.js';
import { checkDataKey, type Installation } from '../../platform/changes/change.js';
import {
  type ChangeCursor,
  cursorsFrom,
  type Policy,
  REMEMBERED_CHANGES,
  readHead,
  readPolicy,
  readTag,
} from '../../platform/changes/store.js';
import { revocationClock } from '../../platform/database/clock.js';
import { unavailable } from '../../platform/errors/oauth-error.js';
import { type Clock, toSeconds } from '../../platform/time.js';
import { ApiCatalog } from '../apis/catalog.js';
import { allApis } from '../apis/store.js';
import { ClientCatalog } from '../clients/catalog.js';
import { idTokenAlgorithm } from '../clients/definition.js';
import { getsIdTokens } from '../clients/scopes.js';
import { Journal, journalAfter } from '../failover/journal.js';
import { repairRewind } from '../failover/repair.js';
import { findRewind, type Rewind } from '../failover/rewind.js';
import { hasEverHadKeys } from '../keys/store.js';
import { ProviderCatalog } from '../providers/catalog.js';
import { allProviders } from '../providers/store.js';
import { RevocationList } from '../revocations/list.js';
import { revocationsAfter } from '../revocations/store.js';
import { KeyRing } from './key-ring.js';

/** How often a replica asks the database whether anything has changed. */
export const POLL_INTERVAL_MS = 50;

/** This long after a change has committed, every replica that can reach the database has applied it. */
const SETTLE_MS = 3 * POLL_INTERVAL_MS;

/** Wait for this before reporting a change as done, so that the very next request finds it at any replica. */
export function untilReplicasKnow(): Promise<void> {
  return sleep(SETTLE_MS);
}

/** The copy counts as fresh only if it was compared with the database this recently. */
const FRESH_MS = 500;
const CONFIRM_TIMEOUT_MS = 1_000;

const CUT_OFF = 'This server cannot reach its database.';
const REWOUND = 'its history does not have the last change that this server saw, and the server is catching up';

/** An in-memory copy of all that the hot paths read. `sync` keeps it up to date with the database. */
export class Replica {
  policy: Policy;
  apis: ApiCatalog;
  clients = new ClientCatalog();
  keys = new KeyRing();
  providers = new ProviderCatalog();
  revocations = new RevocationList();
  cursor: ChangeCursor = { seq: -1, tag: '' };
  readonly revocationClock: Clock;
  /** How many times this replica has found that the database had lost changes. */
  rewinds = 0;

  readonly #installation: Installation;
  readonly #issuer: string;
  readonly #history = new Map<number, string>();
  readonly #listeners = new Set<() => void>();
  readonly #onRewind: (report: RewindReport) => void;
  #journal = new Journal();
  /** The tag of the cursor at the last rewind that was reported. */
  #reportedTag: string | undefined;
  #syncedAt = Number.NEGATIVE_INFINITY;
  /** The same moment by the monotonic timer. */
  #syncedAtTick = Number.NEGATIVE_INFINITY;
  #isCutOff = false;
  /** Why the last sync failed, in words that callers may see. */
  #problem = CUT_OFF;
  #running: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;

  constructor(installation: Installation, policy: Policy, onRewind: (report: RewindReport) => void = () => {}) {
    this.#onRewind = onRewind;
    this.#installation = installation;
    this.revocationClock = revocationClock(installation);
    this.#issuer = policy.issuer;
    this.policy = policy;
    this.apis = new ApiCatalog(policy.issuer, []);
  }

  /**
   * The time since this copy was last known to be up to date. The clock can be set back, and the timer stands still
   * while the machine sleeps, so the longer of the two times counts.
   */
  get ageMs(): number {
    return Math.max(this.#installation.clock() - this.#syncedAt, performance.now() - this.#syncedAtTick);
  }

  get waiting(): number {
    return this.#listeners.size;
  }

  /** Throws 503 once the copy is older than `maxStalenessMs`, the age that revocations and key lifetimes allow for. */
  checkUsable(): void {
    if (this.ageMs > this.policy.maxStalenessMs) throw unavailable(`${this.#problem} Try again.`);
  }

  /**
   * Delays a token request while a busy replica's polling lags, or the token could use a key or a client's handle that
   * was just revoked. A replica that is known to be cut off from the database does not wait.
   */
  async settle(): Promise<void> {
    if (this.ageMs > SETTLE_MS && !this.#isCutOff) await this.trySync();
  }

  /** Throws 503 unless the copy is fresh. With `exact`, it must hold all that was committed before this call. */
  async confirmFresh(exact: boolean): Promise<void> {
    if (!exact && this.ageMs <= FRESH_MS) return;
    if (!(await this.trySync())) throw unavailable(`${this.#problem} Try again.`);
  }

  /**
   * Like `sync`, but gives up after a second, since a request cannot wait for a hung database. Returns whether it
   * synced.
   */
  trySync(): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (synced: boolean): void => {
        clearTimeout(timer);
        if (!synced) this.#isCutOff = true;
        resolve(synced);
      };
      const timer = setTimeout(finish, CONFIRM_TIMEOUT_MS, false);
      this.sync().then(
        () => finish(true),
        () => finish(false),
      );
    });
  }

  /** Resolves when all that was committed before the call is in memory. Callers share one query. */
  sync(): Promise<void> {
    this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      const run = this.#catchUp();
      this.#running = run.catch((error: unknown) => {
        this.#problem = error instanceof UntrustedDatabaseError ? error.publicMessage : CUT_OFF;
      });
      return run;
    });
    return this.#queued;
  }

  /**
   * A precondition for the pool that serves requests. That pool can reach a rewound database before `sync` has, and
   * must not use the database until the lost revocations are repeated.
   */
  sharesHistory(): Precondition {
    const { seq, tag } = this.cursor;
    return { sql: `exists (select from changes where seq = ${seq} and tag = ${sqlText(tag)})`, reason: REWOUND };
  }

  remembers({ seq, tag }: ChangeCursor): boolean {
    return this.#history.get(seq) === tag;
  }

  /** `happened` resolves at the next change, when `wakeIfStale` finds the copy stale, at the timeout, or at `wake`. */
  nextEvent(timeoutMs: number): { happened: Promise<void>; wake(): void } {
    let wake = (): void => {};
    const happened = new Promise<void>((resolve) => {
      wake = () => {
        clearTimeout(timer);
        this.#listeners.delete(wake);
        resolve();
      };
    });
    const timer = setTimeout(wake, Math.ceil(timeoutMs));
    this.#listeners.add(wake);
    return { happened, wake };
  }

  /** Ends the long polls of guards, so that they learn that they should ask another replica. */
  wakeIfStale(): void {
    if (this.ageMs > FRESH_MS) this.#wake();
  }

  #wake(): void {
    for (const listener of [...this.#listeners]) listener();
  }

  async #catchUp(): Promise<void> {
    const { db, clock } = this.#installation;
    const [startedAt, startedAtTick] = [clock(), performance.now()];
    const changed = (await readTag(db)) !== this.cursor.tag;
    if (changed) await this.#load();
    this.#syncedAt = startedAt;
    this.#syncedAtTick = startedAtTick;
    this.#isCutOff = false;
    this.#problem = CUT_OFF;
    if (changed) this.#wake();
  }

  /** The copy stays as it was until a rewind is repaired, so no guard is handed a feed that lacks a revocation. */
  async #load(): Promise<void> {
    const read = (): Promise<(() => void) | Rewind> =>
      this.#installation.db.snapshot((each) => this.#readChanges(each));
    let found = await read();
    if (typeof found !== 'function') {
      await this.#repair(found);
      found = await read();
    }
    if (typeof found !== 'function') throw new UntrustedDatabaseError(REWOUND);
    found();
  }

  async #repair(rewind: Rewind): Promise<void> {
    this.#problem = new UntrustedDatabaseError(REWOUND).publicMessage;
    const report = await repairRewind(this.#installation, rewind);
    if (this.#reportedTag === rewind.cursor.tag) return;
    this.#reportedTag = rewind.cursor.tag;
    this.rewinds++;
    this.#onRewind(report);
  }

  /** Returns a rewind to repair, or a function that applies all changes at once, so no request sees half a change. */
  async #readChanges(snapshot: Reader): Promise<(() => void) | Rewind> {
    const [head, recent] = await Promise.all([readHead(snapshot), cursorsFrom(snapshot, this.cursor.seq)]);
    checkDataKey(head, this.#installation.vault);
    // False on the first read, if the replica is far behind, or if the database has lost changes.
    const continues = recent[0]?.tag === this.cursor.tag;
    const cursors = continues ? recent : await cursorsFrom(snapshot, 0);

    const revocations = continues ? this.revocations : new RevocationList();
    const [added, journalRows] = await Promise.all([
      revocationsAfter(snapshot, revocations.position, this.revocationClock()),
      journalAfter(snapshot, continues ? this.cursor.seq : -1),
    ]);
    const catalogChanged = !continues || head.catalogSeq > this.cursor.seq;
    const applyCatalog = catalogChanged ? await this.#readCatalog(snapshot, continues) : undefined;
    const rewind = continues || this.cursor.seq < 0 ? undefined : await this.#findRewind(snapshot, cursors);
    if (rewind) return rewind;

    return () => {
      applyCatalog?.();
      if (!continues) this.#journal = new Journal();
      this.#journal.append(journalRows);
      revocations.append(added);
      this.revocations = revocations;
      if (!continues) this.#history.clear();
      for (const { seq, tag } of cursors) {
        this.#history.set(seq, tag);
        this.#history.delete(seq - REMEMBERED_CHANGES);
      }
      this.cursor = { seq: head.seq, tag: head.tag };
    };
  }

  /** Undefined if the replica is only far behind, or the rewind is already repaired and reported. */
  async #findRewind(snapshot: Reader, cursors: ChangeCursor[]): Promise<Rewind | undefined> {
    const memory = {
      cursor: this.cursor,
      history: this.#history,
      journal: this.#journal,
      revocations: this.revocations,
    };
    const rewind = await findRewind(snapshot, cursors, memory, toSeconds(this.revocationClock()));
    const isRepaired = rewind?.rows.length === 0 && rewind.revocations.length === 0;
    return isRepaired && this.#reportedTag === this.cursor.tag ? undefined : rewind;
  }

  async #readCatalog(snapshot: Reader, continues: boolean): Promise<() => void> {
    const policy = await readPolicy(snapshot);
    const apis = new ApiCatalog(this.#issuer, await allApis(snapshot));
    const clients = continues ? this.clients : new ClientCatalog();
    const { changed, apply: updateClients } = await clients.prepareUpdate(
      snapshot,
      continues ? this.cursor.seq : -1,
      policy,
    );
    const ofClients = changed.flatMap(({ definition }) =>
      getsIdTokens(definition) ? idTokenAlgorithm(definition) : [],
    );
    const keys = await this.keys.reread(snapshot, this.#installation.vault, policy, [
      ...apis.signingAlgorithms,
      ...ofClients,
    ]);
    // A restore outside a transaction fills the tables one by one. A partial copy would stay, since no change follows.
    if (keys.records.length === 0 && !(await hasEverHadKeys(snapshot)))
      throw new Error('The database has no signing key. Is it being restored?');
    const providers = await this.providers.updatedTo(await allProviders(snapshot), this.#installation.vault);
    return () => {
      updateClients();
      this.policy = policy;
      this.apis = apis;
      this.keys = keys;
      this.providers = providers;
      this.clients = clients;
    };
  }
}
