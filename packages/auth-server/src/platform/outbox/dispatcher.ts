import { errorMessage } from '@keyturn/shared/service';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { recordEvents } from '../audit/store.js';
import { type Installation, KEYTURN_ITSELF } from '../changes/change.js';
import { MINUTE, SECOND } from '../time.js';
import { type Sender, UndeliverableError } from './sender.js';
import { claimMessages, deleteMessage, dueDestinations, type Message, postponeMessage } from './store.js';

export type DeliveryOutcome = 'delivered' | 'withdrawn' | 'postponed' | 'failed';

/** How many messages one replica has on their way to one destination. */
const BATCH = 8;
/** This long after its attempt's time-out, a message whose replica has died is sent again. */
const CLAIM_MARGIN_MS = 20 * SECOND;
const MAX_PAUSE_MS = 10 * MINUTE;
const MAX_REASON_LENGTH = 300;

/** Sends what is in the outbox. Each destination has a loop of its own, so one that hangs delays no other. */
export class OutboxDispatcher {
  readonly #installation: Installation;
  readonly #senders: Sender[];
  readonly #log: Logger;
  readonly #onOutcome: (kind: string, outcome: DeliveryOutcome) => void;
  /** The rest of the pool stays free for requests and revocations. */
  readonly #withDatabase = pLimit(2);
  readonly #loops = new Map<string, Promise<void>>();
  /** Destinations whose latest attempt was postponed. An outage is logged when it begins, and not for each message. */
  readonly #failing = new Set<string>();
  readonly #attempts = new Set<AbortController>();
  #isStopped = false;

  constructor(
    installation: Installation,
    senders: Sender[],
    log: Logger,
    onOutcome: (kind: string, outcome: DeliveryOutcome) => void = () => {},
  ) {
    this.#installation = installation;
    this.#senders = senders;
    this.#log = log;
    this.#onOutcome = onOutcome;
  }

  /** Starts on the messages that are due, and does not wait for them. */
  async dispatch(): Promise<void> {
    const { db, clock } = this.#installation;
    for (const sender of this.#senders.filter((each) => each.isInUse())) {
      const { kind } = sender;
      for (const destination of await dueDestinations(db, kind, clock())) {
        const key = keyOf({ kind, destination });
        if (this.#loops.has(key)) continue;
        const loop = this.#drain(sender, destination)
          .catch((error: unknown) => this.#logOutage({ kind, destination }, errorMessage(error)))
          .finally(() => this.#loops.delete(key));
        this.#loops.set(key, loop);
      }
    }
  }

  /** Breaks off the attempts in progress, and leaves their messages to the other replicas or the next start. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    for (const attempt of this.#attempts) attempt.abort(new Error('Keyturn stopped before the answer came'));
    await Promise.all(this.#loops.values());
  }

  /** It goes on at once only while the destination takes messages, so one that is down gets one batch a dispatch. */
  async #drain(sender: Sender, destination: string): Promise<void> {
    const { db, clock } = this.#installation;
    while (!this.#isStopped) {
      const batch = await this.#withDatabase(() =>
        claimMessages(db, {
          kind: sender.kind,
          destination,
          limit: BATCH,
          now: clock(),
          until: clock() + sender.timeoutMs + CLAIM_MARGIN_MS,
        }),
      );
      const results = await Promise.allSettled(batch.map((message) => this.#deliver(sender, message)));
      for (const result of results) if (result.status === 'rejected') throw result.reason;
      if (!results.some((result) => result.status === 'fulfilled' && ['delivered', 'withdrawn'].includes(result.value)))
        return;
    }
  }

  async #deliver(sender: Sender, message: Message): Promise<DeliveryOutcome> {
    const outcome = await this.#send(sender, message).then(
      (result) => this.#noteSuccess(message, result),
      (error: unknown) => this.#noteFailure(sender, message, error),
    );
    this.#onOutcome(sender.kind, outcome);
    return outcome;
  }

  async #send(sender: Sender, message: Message): ReturnType<Sender['send']> {
    if (this.#isStopped) throw new Error('Keyturn stopped before sending it');
    const attempt = new AbortController();
    const timer = setTimeout(
      () => attempt.abort(new Error(`no answer in ${sender.timeoutMs / SECOND} seconds`)),
      sender.timeoutMs,
    );
    this.#attempts.add(attempt);
    try {
      return await sender.send(message, attempt.signal);
    } finally {
      clearTimeout(timer);
      this.#attempts.delete(attempt);
    }
  }

  async #noteSuccess(message: Message, outcome: DeliveryOutcome): Promise<DeliveryOutcome> {
    const { kind, destination } = message;
    await this.#withDatabase(() => deleteMessage(this.#installation.db, message));
    if (outcome === 'delivered' && this.#failing.delete(keyOf(message)))
      this.#log.info({ kind, destination }, 'Messages are delivered again.');
    return outcome;
  }

  async #noteFailure(sender: Sender, message: Message, error: unknown): Promise<DeliveryOutcome> {
    const { db, clock } = this.#installation;
    const { kind, destination, attempts } = message;
    const reason = reasonOf(error);
    const isOver = clock() >= message.expiresAt.getTime() && !this.#isStopped;
    if (!(error instanceof UndeliverableError || isOver)) {
      const pauseMs = this.#isStopped ? 0 : Math.min(SECOND * 2 ** (attempts - 1), MAX_PAUSE_MS);
      await this.#withDatabase(() => postponeMessage(db, message, clock() + pauseMs, reason));
      this.#logOutage(message, reason);
      return 'postponed';
    }

    const { details, ...event } = sender.failureEvent(message);
    const entry = { ...event, at: new Date(clock()), actor: KEYTURN_ITSELF.name };
    await this.#withDatabase(() =>
      db.transaction(async (tx) => {
        if (await deleteMessage(tx, message))
          await recordEvents(tx, [{ ...entry, details: { ...details, reason, attempts } }]);
      }),
    );
    this.#log.error({ kind, destination, reason, attempts }, 'A message could not be delivered, and is given up.');
    return 'failed';
  }

  #logOutage({ kind, destination }: Pick<Message, 'kind' | 'destination'>, reason: string): void {
    const key = keyOf({ kind, destination });
    if (this.#failing.has(key)) return;
    this.#failing.add(key);
    this.#log.warn({ kind, destination, reason }, 'A message could not be delivered, and will be retried.');
  }
}

function keyOf({ kind, destination }: Pick<Message, 'kind' | 'destination'>): string {
  return `${kind} ${destination}`;
}

/** It may quote the other server, and ends up in the database and on terminals. fetch() hides the cause a level down. */
function reasonOf(error: unknown): string {
  return errorMessage(error instanceof TypeError ? (error.cause ?? error) : error)
    .slice(0, MAX_REASON_LENGTH)
    .replace(/[^\x20-\x7e]/g, '?');
}
