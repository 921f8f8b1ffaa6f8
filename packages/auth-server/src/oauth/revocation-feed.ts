import { FEED_PAGE_SIZE, FEED_VERSION, type FeedPage } from '@keyturn/shared';
import type { Replica } from '../model/replica/replica.js';
import type { ChangeCursor } from '../platform/changes/store.js';
import { type Clock, toSeconds } from '../platform/time.js';

/** The change cursor proves that guard and replica share a history. `position` is how far the guard has read. */
type Cursor = ChangeCursor & { position: number };

/** So that one request cannot keep the server writing empty pages. */
const MIN_PAGE_SPACING_MS = 100;

export type FeedPoll = {
  audience: string;
  cursor: string | undefined;
  kids: string[];
  waitMs: number;
  /** How long a stream may last, if that is longer than `waitMs`. */
  durationMs: number;
  /** Ends the wait early: the guard has gone, or the server is stopping. */
  ended: Promise<void>;
  /**
   * For streaming. While time is left, it gets each page that has only new revocations, and an empty page after each
   * wait without news. If it returns true, the poll goes on.
   */
  passOn?: ((page: FeedPage) => boolean) | undefined;
};

/**
 * Long poll: answers when the API has new revocations or keys, or the wait is over. Throws 503 unless the replica is
 * fresh.
 */
export async function pollFeed(replica: Replica, clock: Clock, poll: FeedPoll): Promise<FeedPage> {
  const startedAt = performance.now();
  let endsAt = startedAt + Math.max(poll.waitMs, poll.durationMs);
  let pageDueAt = startedAt + poll.waitMs;
  let event: ReturnType<Replica['nextEvent']> | undefined;
  void poll.ended.then(() => {
    [endsAt, pageDueAt] = [0, 0];
    event?.wake();
  });
  let cursor = parseCursor(poll.cursor);
  // The guard may come from a replica that is a moment ahead of this one.
  const maybeBehind = cursor === undefined || !replica.remembers(cursor) || !sameKids(replica, poll.kids);
  await replica.confirmFresh(maybeBehind);

  for (;;) {
    const from = cursor !== undefined && replica.remembers(cursor) ? cursor.position : undefined;
    const { revocations, position, more } = replica.revocations.after(
      from ?? 0,
      poll.audience,
      toSeconds(clock()),
      FEED_PAGE_SIZE,
    );
    cursor = { seq: replica.cursor.seq, tag: replica.cursor.tag, position };
    const keysDiffer = !sameKids(replica, poll.kids);
    const now = performance.now();

    if (from === undefined || revocations.length > 0 || keysDiffer || now >= pageDueAt) {
      const page: FeedPage = {
        version: FEED_VERSION,
        audience: poll.audience,
        cursor: `${cursor.seq}.${cursor.tag}.${position}`,
        reset: from === undefined,
        more,
        revocations,
      };
      if (keysDiffer) page.keys = replica.keys.publicJwks;
      if (from === undefined || more || keysDiffer || now >= endsAt || !poll.passOn?.(page)) return page;
      pageDueAt = Math.min(now + Math.max(poll.waitMs, MIN_PAGE_SPACING_MS), endsAt);
    }
    event = replica.nextEvent(pageDueAt - now);
    await event.happened;
    await replica.confirmFresh(false);
  }
}

function parseCursor(text = ''): Cursor | undefined {
  const [, seq, tag, position] = /^(\d{1,15})\.([\w-]{1,40})\.(\d{1,15})$/.exec(text) ?? [];
  return tag === undefined ? undefined : { seq: Number(seq), tag, position: Number(position) };
}

function sameKids({ keys }: Replica, kids: string[]): boolean {
  return kids.length === keys.publicJwks.length && kids.every((kid) => keys.isPublished(kid));
}
