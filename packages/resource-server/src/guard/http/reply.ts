import type { StepUp } from '../model/errors.js';
import type { Principal } from '../model/principal.js';

/** What an adapter sends in place of running the handler. */
export type Reply = {
  status: number;
  headers: Record<string, string>;
  /** `WWW-Authenticate` again, to be sent a line each where possible: browsers read only a line's first challenge. */
  challenges?: string[];
  body: string | null;
  refusal?: Refusal;
};

/** Why a request was refused, for a page or a log. `signIn` is set if signing in, or doing so again, could help. */
type Refusal = { error: string; description: string; forPerson: string; signIn?: StepUp | undefined };

export type HeaderList = readonly (readonly [name: string, value: string])[];

export type Decision = ({ principal: Principal; reply?: undefined } | { principal?: undefined; reply: Reply }) & {
  /** To append to the response, whether that is the reply or the handler's. */
  headers?: HeaderList | undefined;
};

export const RETRY_AFTER_SECONDS = '2';

export function withHeaders(decision: Decision | Promise<Decision>, headers: HeaderList): Decision | Promise<Decision> {
  if (decision instanceof Promise) return decision.then((late) => withHeaders(late, headers));
  return { ...decision, headers: decision.headers ? [...headers, ...decision.headers] : headers };
}
