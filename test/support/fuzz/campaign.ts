import { expect, vi } from 'vitest';
import { query } from '../database.js';
import { Dice, MARKUP, SCALE, SEED } from './mutate.js';
import { fieldsOf, type Mutant, mutantOf, mutantOfField, type Reply, type Sample, send, toWire } from './requests.js';

export type Case = {
  /** Such as `POST /token`. */
  route: string;
  variant?: string;
  /** A request that succeeds. It is made anew for each mutant, since one may spend it. */
  sample(): Sample | Promise<Sample>;
  succeeded?(reply: Reply): boolean;
  /** Fields, such as `form.code`, that must be exact beside the usual ones. */
  credentials?: string[];
  /** Says whether a changed credential is, by the documentation, still the same one. */
  isSame?(mutant: Mutant): boolean;
  /** Says whether a reply with a status from 500 is the intended answer to a bad request. */
  isExcused?(reply: Reply): boolean;
};

const USUAL_CREDENTIALS =
  /^authorization\.(secret|Bearer|DPoP)$|^headers\.(dpop|x-api-key)$|^form\.(csrf|client_secret|client_assertion)$|^cookies\..*session$/;
const SECRET_MEMBERS =
  /"(?:access_token|refresh_token|id_token|device_code|client_secret|secret|password|key)":"([^"]+)/g;
const TAIL = 16;
const FORGERIES_PER_FIELD = 3;
/** Many a change, such as a space at the end of a header, leaves a credential what it was. */
const MAX_DRAWS = 20;

const isSuccess = ({ status, headers }: Reply) =>
  status < 300 || (status < 400 && !/\/sign-in\?|[?&]error=/.test(headers.location ?? ''));

/** Turned away for who it is, or for its form, before a handler judged what it asks. */
const isStoppedAtTheDoor = ({ status, headers }: Reply) =>
  [401, 403, 405, 413, 415, 429, 431].includes(status) || /\/sign-in\?/.test(headers.location ?? '');

/** HTTP drops the spaces around a header's value, and a cookie ends at a semicolon. */
function arrivesUnchanged({ field, before, after }: Mutant) {
  if (/^(query|form|path)\.|\.secret$/.test(field)) return after === before;
  return (field.startsWith('cookies.') ? after.split(';')[0] : after).replace(/^[ \t]+|[ \t]+$/g, '') === before;
}

/** Sends mutants of requests that succeed, and keeps every secret that passes by. */
export class Campaign {
  readonly #secretTails = new Set<string>();
  readonly #tallies = [];

  constructor(private readonly mutantsPerCase: number) {}

  async run(port: number, { route, variant = '', sample: make, succeeded = isSuccess, ...rules }: Case) {
    const name = `${route} ${variant}`.trim();
    const declared = rules.credentials ?? [];
    const isCredential = (field = '') => USUAL_CREDENTIALS.test(field) || declared.includes(field);
    const isForgery = (mutant: Mutant) =>
      isCredential(mutant.field) && mutant.after.trim() !== '' && !arrivesUnchanged(mutant) && !rules.isSame?.(mutant);
    const first = await make();
    let control = await send(port, toWire(route, first));
    // A busy machine can cause one 503.
    if (control.status === 503) control = await send(port, toWire(route, await make()));
    const shown = `${control.status} ${control.headers.location ?? control.text.replace(/<style.*<\/style>/s, '').slice(0, 1500)}`;
    expect(succeeded(control), `${name} needs a sample that succeeds, but got ${shown}`).toBe(true);

    const faults = [];
    const forged = new Set<string>();
    const attempt = async (label: string, mutate: (dice: Dice, sample: Sample) => Mutant, isRepeat = false) => {
      const sample = await make();
      for (const { field, name, value } of fieldsOf(sample))
        if (isCredential(field) && !/redirect_uri$|^iss$/.test(name)) this.keep(String(value));
      const mutant = mutate(new Dice(`${name} ${label}`), sample);
      const fault = (what: string) =>
        faults.push(
          `${name}, seed ${SEED}, mutant ${label}: ${what}, for ${mutant.change} ${/json|body/.test(mutant.change) ? mutant.wire.body.slice(0, 600) : ''}`,
        );
      const startedAt = performance.now();
      const reply = await send(port, mutant.wire).catch((error) => void fault(`no reply (${error.message})`));
      if (reply === undefined) return undefined;
      // A busy machine can cause one 503. A mutant that causes it does so again.
      if (reply.status === 503 && !isRepeat) return attempt(label, mutate, true);
      const ms = Math.round(performance.now() - startedAt);
      for (const [, secret] of reply.text.matchAll(SECRET_MEMBERS))
        if (reply.status < 300 && !route.startsWith('GET')) this.keep(secret);
      for (const cookie of reply.headers['set-cookie'] ?? []) this.keep(/=([^;]*)/.exec(cookie)[1]);

      if (reply.status >= 500 && !rules.isExcused?.(reply))
        fault(`${reply.status} ${reply.headers['x-request-id'] ?? ''}`);
      if (reply.headers['x-injected']) fault('an injected header');
      if (reply.headers['content-type']?.includes('html') && reply.text.includes(MARKUP)) fault('injected markup');
      if (isForgery(mutant)) {
        forged.add(mutant.field);
        if (succeeded(reply))
          fault(
            `a changed credential was accepted (…${JSON.stringify([mutant.before, mutant.after].map((each) => each.slice(-8)))})`,
          );
      }
      return { mutant, reply, ms };
    };

    const tally = { name, sent: 0, inside: 0, succeeded: 0, forgeries: 0, slowestMs: 0 };
    this.#tallies.push(tally);
    for (; tally.sent < this.mutantsPerCase * SCALE; tally.sent++) {
      const outcome = await attempt(String(tally.sent), (dice, sample) => mutantOf(dice, route, sample));
      if (outcome === undefined) continue;
      tally.slowestMs = Math.max(tally.slowestMs, outcome.ms);
      tally.forgeries += Number(isForgery(outcome.mutant));
      tally.inside += Number(!isStoppedAtTheDoor(outcome.reply));
      tally.succeeded += Number(succeeded(outcome.reply));
    }

    // Chance alone may pass a credential by. These stay out of the tally, which tells how far chance gets.
    const present = fieldsOf(first)
      .map(({ field }) => field)
      .filter(isCredential);
    for (const field of present) {
      const forge = (dice: Dice, sample: Sample) => {
        for (let draws = 1; ; draws++) {
          const mutant = mutantOfField(dice, route, sample, field);
          if (isForgery(mutant) || draws === MAX_DRAWS) return mutant;
        }
      };
      for (let count = 0; count < FORGERIES_PER_FIELD; count++) await attempt(`${count} of ${field}`, forge);
    }
    for (const field of new Set([...present, ...declared]))
      if (!forged.has(field)) faults.push(`${name}, seed ${SEED}: no forgery of ${field} was sent`);
    return faults;
  }

  keep(secret: string) {
    if (secret.length >= TAIL) this.#secretTails.add(secret.slice(-TAIL));
  }

  /** The places in `text` that show the end of a secret, which is its random part. */
  secretsIn(text: string) {
    const found = [];
    for (let at = 0; at + TAIL <= text.length; at++)
      if (this.#secretTails.has(text.slice(at, at + TAIL))) found.push(text.slice(Math.max(0, at - 150), at + TAIL));
    return found;
  }

  totals() {
    const sum = (name: string) => this.#tallies.reduce((total, tally) => total + tally[name], 0);
    const totals = Object.fromEntries(['sent', 'inside', 'succeeded', 'forgeries'].map((name) => [name, sum(name)]));
    if (process.env.FUZZ_SCALE) console.table([...this.#tallies, { name: `all ${this.#tallies.length}`, ...totals }]);
    return totals;
  }
}

/** Every row of every table as text, with binary columns decoded. */
export async function dumpOf(url: string) {
  const tables = await query(url, "select tablename from pg_tables where schemaname = 'public'");
  const rows = await query(
    url,
    tables.map(({ tablename }) => `select t::text from "${tablename}" t`).join(' union all '),
  );
  return rows
    .map(({ t }) =>
      t.replace(/\\x((?:[0-9a-f]{2})+)/g, (_, hex) =>
        ['latin1', 'base64url'].map((as) => Buffer.from(hex, 'hex').toString(as)).join(' '),
      ),
    )
    .join('\n');
}

/** Lets this process fetch only from `origins`, which may grow. Returns the list of what else it tried. */
export function fenceFetch(origins: Set<string>) {
  const strays: string[] = [];
  const real = globalThis.fetch;
  vi.stubGlobal('fetch', (target, init) => {
    const { origin } = new URL(target.url ?? target);
    if (origins.has(origin)) return real(target, init);
    strays.push(origin);
    return Promise.reject(new Error(`${origin} is not a server of this test.`));
  });
  return strays;
}
