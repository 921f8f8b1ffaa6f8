import { fetchJson, type JsonRequest } from './fetch-json.js';
import { afterRunningFor } from './waiting.js';

/** Asked to check, the issuer begins with two empty lines, a tenth of a second apart. A proxy that holds them back would hold news back too. */
const PROOF_LINES = 2;
const PROOF_TIMEOUT_MS = 400;

type Json = Record<string, unknown>;

/** One poll whose reply may hold several pages. */
export class FeedStream {
  readonly #aborter = new AbortController();
  readonly #pages: Json[] = [];
  #end: { error?: unknown } | undefined;
  #wake = (): void => {};

  /** `onCheck` is for a poll that asked for the check. It hears nothing of a reply that ends before the check does. */
  constructor(url: URL, options: Omit<JsonRequest, 'signal' | 'onLine'>, onCheck?: (passed: boolean) => void) {
    let [lines, emptyLines] = [0, 0];
    // Only at the deadline: a reply that was held back until it ended brings both lines too.
    const judge = (): void => {
      onCheck?.(emptyLines >= PROOF_LINES);
      if (emptyLines < PROOF_LINES) this.close();
    };
    const cancelProof = onCheck && afterRunningFor(PROOF_TIMEOUT_MS, judge);
    const onLine = (json: Json | undefined): void => {
      lines++;
      if (json) this.#pages.push(json);
      else emptyLines++;
      this.#wake();
    };
    const finish = (end: { error?: unknown }): void => {
      cancelProof?.();
      this.#end ??= end;
      this.#wake();
    };
    fetchJson(url, { ...options, signal: this.#aborter.signal, onLine }).then(
      (whole) => {
        if (lines === 0) this.#pages.push(whole);
        finish({});
      },
      (error: unknown) => finish({ error }),
    );
  }

  /** Nothing, once the reply has ended or was given up. `signal` closes the stream. */
  async next(signal: AbortSignal): Promise<Json | undefined> {
    const close = (): void => this.close();
    signal.addEventListener('abort', close);
    while (!signal.aborted && this.#pages.length === 0 && this.#end === undefined) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    signal.removeEventListener('abort', close);
    signal.throwIfAborted();
    if (this.#pages.length === 0 && this.#end?.error !== undefined) throw this.#end.error;
    return this.#pages.shift();
  }

  close(): void {
    if (this.#end === undefined) this.#aborter.abort();
    this.#end ??= {};
    this.#wake();
  }
}
