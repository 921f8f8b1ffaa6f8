// What the benchmark, its data and the peers agree on.

/** Only a name. Servers are reached at their ports on loopback. */
export const ISSUER = 'https://id.example';
export const TOKEN_TTL_SECONDS = 3_600;

export const APIS = {
  ES256: { name: 'contacts', audience: 'https://contacts.example', scope: 'contacts:read' },
  RS256: { name: 'billing', audience: 'https://billing.example', scope: 'billing:read' },
  /** It starts with no revocations, so that a thousand of its guards fit in one process. */
  fleet: { name: 'fleet', audience: 'https://fleet.example', scope: 'fleet:read' },
};

export const WEB_APP = { id: 'web', callback: 'https://web.example/callback' };

export const ALL_SCOPES = Object.values(APIS)
  .map(({ scope }) => scope)
  .join(' ');

/** The name of the nth client, user or other row. They sort as their numbers do, which makes filling tables quick. */
export function nth(kind: string, index: number): string {
  return `${kind}-${String(index).padStart(8, '0')}`;
}

/** `secret` is random for each run. */
export function secretOf(name: string, secret: string): string {
  return `${name}-${secret}`;
}

export function basic(name: string, secret: string): string {
  return `Basic ${btoa(`${name}:${secretOf(name, secret)}`)}`;
}
