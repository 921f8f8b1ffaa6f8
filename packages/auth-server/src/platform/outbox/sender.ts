import type { AuditEvent } from '../audit/store.js';
import type { Message } from './store.js';

/** Sends the messages of one kind. */
export type Sender = {
  kind: string;
  /** How long one attempt may take. */
  timeoutMs: number;
  /** Answered from memory. While it is false, the database is not asked for messages of this kind. */
  isInUse(): boolean;
  /**
   * Throws `UndeliverableError` if another attempt would fail too. Any other error is retried. It must stop at `signal`,
   * and the receiver must bear a repeat: a replica can die after sending, and before it has noted that.
   * `withdrawn` is for a message that there is no longer any reason to send.
   */
  send(message: Message, signal: AbortSignal): Promise<'delivered' | 'withdrawn'>;
  /** The audit entry for a message that is given up. It gets `reason` and `attempts` as further details. */
  failureEvent(message: Message): Pick<AuditEvent, 'event' | 'subject' | 'details'>;
};

export class UndeliverableError extends Error {}
