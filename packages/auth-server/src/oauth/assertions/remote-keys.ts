import { errorMessage } from '@keyturn/shared/service';
import type { JWK } from 'jose';
import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { ProviderUnavailableError } from '../../platform/errors/outage.js';
import { secureUrlField } from '../../platform/input/fields.js';
import { fetchJson } from '../../platform/outbound/fetch.js';
import { type Clock, MINUTE, SECOND } from '../../platform/time.js';

const FRESH_MS = 5 * MINUTE;
/** The least time between fetches of one key set, so that tokens with made-up key ids cannot cause a flood. */
const SPACING_MS = 5 * SECOND;
const MAX_CACHED_SETS = 1000;
const MAX_CACHED_CHARACTERS = 8_000_000;

/** An operator's setting, never something that a caller supplies. */
export type KeyLocation = { jwksUri: string } | { issuer: string };

const keySet = z.object({
  keys: z
    .array(z.looseObject({ kty: z.string(), kid: z.string().optional() }))
    .min(1)
    .max(1000),
});
// Some publishers write null for the members of other key types.
const text = z
  .string()
  .nullish()
  .transform((value) => value ?? undefined);
/** Keeps only what a signature check needs. Other members could take far more memory than their length suggests. */
const usableKey = z.object({
  kty: z.string(),
  kid: text,
  alg: text,
  use: text,
  key_ops: z.array(z.string()).optional(),
  crv: text,
  x: text,
  y: text,
  n: text,
  e: text,
  // Kept so that a key whose private half was published is refused.
  d: text,
});
const metadata = z.object({ issuer: z.string(), jwks_uri: secureUrlField });

type Fetched = { at: number; keys: Promise<JWK[]> };
type Entry = { latest: Fetched; good?: { at: number; keys: JWK[] } };

/** A cache of the published key sets of clients and of workload issuers. */
export class RemoteKeys {
  readonly #clock: Clock;
  readonly #cache = new LRUCache<string, Entry>({
    max: MAX_CACHED_SETS,
    maxSize: MAX_CACHED_CHARACTERS,
    sizeCalculation: ({ good }) => JSON.stringify(good?.keys ?? []).length,
  });

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Fetches the set again for an unknown `kid`. Throws `ProviderUnavailableError` if the set cannot be fetched. */
  async get(location: KeyLocation, kid: string | undefined): Promise<JWK[]> {
    const name = JSON.stringify(location);
    const now = this.#clock();
    const { latest: before, good } = this.#cache.get(name) ?? {};
    if (good && now - good.at < FRESH_MS && good.keys.some((key) => kid === undefined || (key.kid ?? kid) === kid))
      return good.keys;
    if (before && now - before.at < SPACING_MS) return before.keys;

    const latest = { at: now, keys: fetchKeys(location) };
    this.#cache.set(name, { latest, good });
    const keys = await latest.keys;
    this.#cache.set(name, { latest, good: { at: now, keys } });
    return keys;
  }
}

async function fetchKeys(location: KeyLocation): Promise<JWK[]> {
  try {
    const url = 'jwksUri' in location ? location.jwksUri : await discover(location.issuer);
    // RFC 7517 section 5: ignore a key that cannot be used, and keep the rest.
    return keySet.parse(await fetchJson(url)).keys.flatMap((key) => usableKey.safeParse(key).data ?? []);
  } catch (error) {
    const reason =
      error instanceof z.ZodError
        ? 'its metadata or key set has the wrong form'
        : errorMessage(error instanceof Error ? (error.cause ?? error) : error);
    throw new ProviderUnavailableError(Object.values(location).join(), reason);
  }
}

async function discover(issuer: string): Promise<string> {
  const found = metadata.parse(await fetchJson(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`));
  if (found.issuer !== issuer) throw new Error('its metadata names another issuer');
  return found.jwks_uri;
}
