import { generateKeyPairSync, sign } from 'node:crypto';
import { Agent, type IncomingHttpHeaders, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { type Dice, encodeJson, mutateJson, mutateText, oddText, toJson } from './mutate.js';

/** Self-signed, for a proxy to forward. Its private key was not kept. */
export const CERTIFICATE =
  'MIIBdTCCARugAwIBAgIUF1xzsIuGBghBFsuUjWkMKD47u5IwCgYIKoZIzj0EAwIwDzENMAsGA1UEAwwEZnV6ejAgFw0yNjEyMjAwNjI4NTdaGA8yMTI2MTEyNjA2Mjg1N1owDzENMAsGA1UEAwwEZnV6ejBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABLBG8xiRq59pgWCTRP6rhw2j0/WWo1euNJ1UaElV4yfHOU966apAMg66LvB9WyTDYGqL7zyr9BD55M2/HxePFJmjUzBRMB0GA1UdDgQWBBQXgLRtj07IKOAg6m/AZQwsE3mYyjAfBgNVHSMEGDAWgBQXgLRtj07IKOAg6m/AZQwsE3mYyjAPBgNVHRMBAf8EBTADAQH/MAoGCCqGSM49BAMCA0gAMEUCIF+lxM4BIFAfv7w1A3gBlwkcL3TJqGtAdaUqkmUa/EGZAiEAy9rQSiPdTuPUUNrc1hVHOpAAStwVLGZXdmypDcLqnsA=';

/** A key whose holder signs whatever the fuzzer makes of a token, so that the mutant passes the signature check. */
export function signingKey(kid?: string) {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const jwk = { ...publicKey.export({ format: 'jwk' }), ...(kid && { kid }) };
  const signed = (header: object, claims: object) => new Signed(privateKey, { alg: 'ES256', kid, ...header }, claims);
  return { jwk, privateJwk: { ...privateKey.export({ format: 'jwk' }), kid }, signed };
}

class Signed {
  readonly #text: string;

  constructor(
    private readonly key,
    private readonly header,
    private readonly claims,
  ) {
    const input = `${encodeJson(header)}.${encodeJson(claims)}`;
    const signature = sign('sha256', Buffer.from(input), { key, dsaEncoding: 'ieee-p1363' });
    this.#text = `${input}.${signature.toString('base64url')}`;
  }

  mutant(dice: Dice) {
    const [header, claims] = [this.header, this.claims].map((part) => JSON.parse(JSON.stringify(part)));
    return dice.below(3) === 0
      ? new Signed(this.key, mutateJson(dice, header), claims)
      : new Signed(this.key, header, mutateJson(dice, claims));
  }

  toString() {
    return this.#text;
  }
}

type Fields = Record<string, string | Signed | undefined>;

/** A request in parts that can be mutated one at a time. */
export type Sample = {
  /** What stands for each `:name` in the route. */
  path?: Fields;
  query?: Fields;
  form?: Fields;
  json?: unknown;
  headers?: Fields;
  cookies?: Fields;
  /** `{ Bearer }`, `{ DPoP }`, or `{ name, secret }` for Basic. */
  authorization?: Fields;
};

export type Wire = { method: string; target: string; headers: Record<string, string>; body: string };
export type Reply = { status: number; headers: IncomingHttpHeaders; text: string };

/** `field` is such as `form.code`. It is set when the field's text was replaced, and nobody signed the new text. */
export type Mutant = { wire: Wire; change: string; field?: string; before?: string; after?: string };

const PARTS = ['path', 'query', 'form', 'headers', 'cookies', 'authorization'] as const;

export const fieldsOf = (sample: Sample) =>
  PARTS.flatMap((part) =>
    Object.entries(sample[part] ?? {}).flatMap(([name, value]) =>
      value === undefined ? [] : [{ part, name, value, field: `${part}.${name}` }],
    ),
  );

const HEADERS = [
  ...['accept', 'authorization', 'client-cert', 'content-encoding', 'content-type', 'cookie', 'dpop', 'host', 'origin'],
  ...['referer', 'sec-fetch-site', 'user-agent', 'x-forwarded-for', 'x-forwarded-proto', 'x-request-id'],
];

export function mutantOf(dice: Dice, route: string, sample: Sample): Mutant {
  const fields = fieldsOf(sample);
  if (fields.length + Number('json' in sample) === 0 || dice.below(6) === 0)
    return mutateWire(dice, toWire(route, sample));
  if ('json' in sample && (fields.length === 0 || dice.below(5) > 0)) {
    const json = mutateJson(dice, sample.json);
    return { wire: toWire(route, { ...sample, json }), change: 'json' };
  }

  const { part, name, value, field } = dice.pick(fields);
  const withValue = (after) => wireWith(route, sample, part, name, after);
  if (value instanceof Signed && dice.below(4) > 0)
    return { wire: withValue(value.mutant(dice)), change: `${field}, signed` };
  if (dice.below(12) === 0) return { wire: withValue(undefined), change: `no ${field}` };
  return mutantOfField(dice, route, sample, field);
}

/** Replaces the text of one field, such as `form.code`. */
export function mutantOfField(dice: Dice, route: string, sample: Sample, field: string): Mutant {
  const { part, name, value } = fieldsOf(sample).find((each) => each.field === field);
  const after = mutateText(dice, String(value));
  const change = `${field} = ${JSON.stringify(after).slice(0, 200)}`;
  return { wire: wireWith(route, sample, part, name, after), change, field, before: String(value), after };
}

const wireWith = (route: string, sample: Sample, part: string, name: string, value: Fields[string]) =>
  toWire(route, { ...sample, [part]: { ...sample[part], [name]: value } });

function mutateWire(dice: Dice, wire: Wire): Mutant {
  const [path, query] = wire.target.split('?');
  const roll = dice.below(4);
  if (roll === 0 && wire.body !== '') return { wire: { ...wire, body: mutateText(dice, wire.body) }, change: 'body' };
  if (roll === 1) {
    const target = query
      ? `${path}?${mutateText(dice, query)}`
      : `${path}${dice.pick(['?', '/', '?x='])}${oddText(dice)}`;
    return { wire: { ...wire, target }, change: 'target' };
  }
  const name = dice.pick(HEADERS);
  const value = mutateText(dice, wire.headers[name] ?? '');
  const change = `header ${name} = ${JSON.stringify(value).slice(0, 200)}`;
  return { wire: { ...wire, headers: { ...wire.headers, [name]: value } }, change };
}

/** A lone surrogate becomes the bytes that a careless encoder would send. */
const escaped = (value: unknown, which: RegExp) =>
  String(value).replace(which, (character) =>
    /\p{Cs}/u.test(character) ? '%ED%A0%80' : Buffer.from(character).toString('hex').replace(/../g, '%$&'),
  );
const encoded = (value: unknown) => escaped(value ?? '', /[^\w.~-]/gu);
const given = (fields: Fields = {}) => Object.entries(fields).filter(([, value]) => value !== undefined);
const asForm = (fields?: Fields) =>
  given(fields)
    .map(([name, value]) => `${name}=${encoded(value)}`)
    .join('&');

let callers = 0;

/** Each request comes, by a trusted proxy's word, from a network of its own, so that no throttle cuts the run short. */
export function toWire(route: string, sample: Sample): Wire {
  const [method, pattern] = route.split(' ');
  const path = pattern.replace(/:(\w+)/g, (_, name) => encoded(sample.path?.[name]));
  const { name, secret, ...schemes } = sample.authorization ?? {};
  const basic = name || secret ? `Basic ${Buffer.from(`${name}:${secret}`).toString('base64')}` : undefined;
  callers++;
  const headers = {
    'x-forwarded-for': `2001:db8:${(callers >> 16).toString(16)}:${(callers & 0xffff).toString(16)}::1`,
    'x-forwarded-proto': 'https',
    authorization: basic ?? given(schemes)[0]?.join(' '),
    cookie:
      given(sample.cookies)
        .map((pair) => pair.join('='))
        .join('; ') || undefined,
    'content-type': 'json' in sample ? 'application/json' : sample.form && 'application/x-www-form-urlencoded',
    ...sample.headers,
  };
  return {
    method,
    target: sample.query ? `${path}?${asForm(sample.query)}` : path,
    headers: Object.fromEntries(given(headers).map(([header, value]) => [header, String(value)])),
    body: 'json' in sample ? toJson(sample.json) : asForm(sample.form),
  };
}

const agent = new Agent({ keepAlive: true, timeout: 2000 });
// biome-ignore lint/suspicious/noControlCharactersInRegex: Node sends none of these in a header
const NOT_IN_HEADERS = /[\0-\x08\n-\x1f\x7f]/g;

/** Goes to `port` on loopback whatever the request says, and follows no redirect. */
export function send(port: number, { method, target, headers, body }: Wire): Promise<Reply> {
  const bytes = (value: string) => Buffer.from(escaped(value, NOT_IN_HEADERS)).toString('latin1');
  const sent = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, bytes(value)]));
  if (body !== '') sent['content-length'] = String(Buffer.byteLength(body));
  const options = { host: '127.0.0.1', port, agent, method, path: escaped(target, /[^!-~]/gu), headers: sent };
  return new Promise((resolve, reject) => {
    request({ ...options, maxHeaderSize: 2 ** 20 }, (response) => {
      text(response).then(
        (all) => resolve({ status: response.statusCode, headers: response.headers, text: all }),
        reject,
      );
    })
      .on('error', reject)
      .end(Buffer.from(body));
  });
}
