// The revocation feed's format. docs/reference/revocation-feed.md specifies it for other languages.

export const FEED_VERSION = 1;

/** The member of the issuer's metadata that holds the feed's URL. */
export const FEED_METADATA_NAME = 'keyturn_revocation_feed_endpoint';

export const FEED_MAX_WAIT_MS = 30_000;
export const FEED_PAGE_SIZE = 5_000;

/** The media type of a streamed reply, which has one page on each line. */
export const FEED_STREAM_TYPE = 'application/x-ndjson';

/** The form fields of a poll: a POST, authenticated by HTTP Basic with the API's name and secret. */
export type FeedRequest = {
  version: string;
  /** From the previous page; absent in the first poll. */
  cursor?: string;
  /** How long the issuer may hold the request while it has no changes to send, in milliseconds. */
  wait?: string;
  /** The key ids of the last `keys` that this guard received, separated by commas, each percent-encoded. */
  kids?: string;
  /** Names this guard to operators. Unique, and stable while the guard lives; at most 100 characters. */
  instance?: string;
  /**
   * Lets the issuer stream pages in one reply until `duration` is over. With `check` it first sends two empty lines, by
   * which a guard detects a proxy that buffers.
   */
  stream?: 'true' | 'check';
  /** Lets a stream last this many milliseconds, with a page after each `wait` without news. The least is `wait`. */
  duration?: string;
};

export type FeedRevocation = {
  /** `key` revokes by `kid` or `rev`. Every other kind, also one that is added later, by `jti` or `rev`. */
  kind: string;
  id: string;
  /** When it was revoked, in seconds since the epoch, rounded up. */
  at: number;
  /** When it may be forgotten, in seconds since the epoch. */
  exp: number;
};

export type FeedPage = {
  version: number;
  /** The API that the credentials belong to. */
  audience: string;
  cursor: string;
  /** The cursor was absent or is not in the issuer's history, so the list starts from the beginning. */
  reset: boolean;
  /** Further pages follow; the guard has not caught up yet. */
  more: boolean;
  revocations: FeedRevocation[];
  /** The published public keys, as JWKs, whenever they differ from `kids`. */
  keys?: object[];
  /** The key that verifies the MAC at the end of this API's API keys. */
  api_key_check?: string;
  /** The issuer understands `stream`. */
  can_stream?: boolean;
};
