import type { IncomingMessage } from 'node:http';
import { headerOf } from '@keyturn/shared';
import type { Decision, HeaderList, Reply } from '../guard/http/reply.js';
import { CREDENTIAL_HEADERS, pathOf, type RequestView } from '../guard/http/request.js';
import { ANONYMOUS, type Principal } from '../guard/model/principal.js';
import { plainHttpCredentialProblem } from '../service/plain-http.js';
import type { Gate } from './gate.js';
import type { MappedHeader } from './mapped-headers.js';
import { disguiseOf, type OriginalRequest } from './original-request.js';
import { parsePath, parseUnclearPath } from './paths.js';
import { type Answer, forCaller, jsonReply } from './reply.js';
import { rulesFor, rulesForUnclear } from './rules.js';
import { type CompiledRule, GATE_FOLDER, type Site } from './sites.js';

/** A request that may go on to the app. */
export type Admission = {
  reply?: undefined;
  principal: Principal;
  identity: HeaderList;
  /** For the response. */
  headers: HeaderList | undefined;
  site: Site;
  /** The one that names the request. */
  rule: CompiledRule;
  /** The request as the guard saw it. */
  view: RequestView;
  /** The gate looked at no `Authorization` or API key, so whatever came is the app's own. */
  keepsCredentials: boolean;
};

/** `rule` is the one that was not met, and `caller` whom the credential stands for. */
export type Rejection = Answer & {
  site?: Site | undefined;
  rule?: CompiledRule | undefined;
  caller?: Principal | undefined;
};

type GateDecision = Admission | Rejection;

/** Answers without a promise for a cached token. */
export type DecideRequest = (
  request: IncomingMessage,
  original: OriginalRequest,
) => GateDecision | Promise<GateDecision>;

/** A request on its way through its rules, of which the last is `rule`. */
type Trial = { request: IncomingMessage; view: RequestView; site: Site; rules: CompiledRule[]; rule: CompiledRule };

const OWN_PATH = `/${GATE_FOLDER}/`;
const UNLISTED = jsonReply(
  403,
  'access_denied',
  'No rule lists this method and path. Ask the operator of the gate to add one.',
);
const UNKNOWN_HOST = jsonReply(
  403,
  'access_denied',
  'No rule names this host. Ask the operator of the gate to add one, or to check that the proxy passes the host on.',
);
const OWN_PAGE = jsonReply(
  403,
  'access_denied',
  "Paths with /_gate/ are the gate's own. Ask the operator of the proxy to route them straight to the gate, also below the path of GATE_URL.",
);
const UNCLEAR_PATH = jsonReply(
  403,
  'invalid_request',
  'The path could be read in more than one way. Send it without dot segments, doubled slashes, encoded separators, a stray % or escapes that are not UTF-8.',
);

export function gateDecider({ sites, identity, metrics, config: { transport } }: Gate): DecideRequest {
  function judge(request: IncomingMessage, original: OriginalRequest): GateDecision | Promise<GateDecision> {
    const site = sites.at(original.host);
    if (site === undefined) return { reply: UNKNOWN_HOST };
    const disguise = disguiseOf(original, request, identity);
    if (disguise !== undefined) return { reply: jsonReply(403, 'invalid_request', disguise), site };
    const rules = rulesOf(site, original);
    if (!Array.isArray(rules)) return { reply: rules, site };
    const rule = rules.at(-1);
    if (rule === undefined) return { reply: UNLISTED, site };

    // A request has one caller, so only the cookie counts for all its rules if it does for one.
    const isCookieOnly = rules.some(({ credential }) => credential === 'cookie');
    const trial = { request, view: viewAs(original, request, isCookieOnly), site, rules, rule };
    if (rules.every(({ allow }) => allow === 'unchecked')) return admit(trial, ANONYMOUS, undefined, true);
    const exposed = plainHttpCredentialProblem(request, transport, site.signIn !== undefined);
    return exposed === undefined ? meetRules(trial) : { reply: jsonReply(403, 'https_required', exposed), site };
  }

  /** From the rule at `index` on. `earlier` are the headers that an earlier check has for the response. */
  function meetRules(trial: Trial, index = 0, earlier?: HeaderList): GateDecision | Promise<GateDecision> {
    const { request, view, site, rules } = trial;
    const rule = rules[index];
    const goOn = ({ principal, reply, headers = earlier }: Decision): GateDecision | Promise<GateDecision> => {
      if (reply)
        return { reply: explained(reply, rule, trial), headers, site, rule, caller: site.checker.callerOf(request) };
      if (index + 1 < rules.length) return meetRules(trial, index + 1, headers);
      return admit(trial, principal, headers, trial.rule.credential === 'cookie');
    };
    const decision = site.checker.check(view, request, rule?.policy);
    return decision instanceof Promise ? decision.then(goOn) : goOn(decision);
  }

  function admit(
    { view, site, rule }: Trial,
    principal: Principal,
    headers: HeaderList | undefined,
    keepsCredentials: boolean,
  ): GateDecision {
    const told = identity.of(principal);
    if ('unfit' in told) return { reply: unfitValue(told.unfit), headers, site, rule, caller: principal };
    return { principal, identity: told, headers, site, rule, view, keepsCredentials };
  }

  return (request, original) => {
    const finish = (decision: GateDecision): GateDecision => {
      // A browser that is sent to sign in has no refusal.
      metrics?.countDecision(decision.reply ? (decision.reply.refusal?.error ?? 'unauthorized') : 'allowed');
      if (!decision.reply) return decision;
      const { reply, site, caller } = decision;
      return { ...decision, reply: forCaller(reply, viewAs(original, request, false), site?.signIn, caller) };
    };
    const decision = judge(request, original);
    return decision instanceof Promise ? decision.then(finish) : finish(decision);
  };
}

function rulesOf({ rules, signIn }: Site, { method, target }: OriginalRequest): CompiledRule[] | Reply {
  const text = pathOf(target);
  // The gate's own pages are not the app's to serve.
  if (signIn && gateRouteOf(text) !== undefined) return OWN_PAGE;
  const path = parsePath(text);
  if (path) return rulesFor(rules, method, path);
  const unclear = parseUnclearPath(text);
  const found = unclear ? rulesForUnclear(rules, method, unclear) : [];
  return found.length > 0 ? found : UNCLEAR_PATH;
}

/** The name of one of the gate's own pages, which may lie below the path of `GATE_URL`. */
export function gateRouteOf(path: string): string | undefined {
  const at = path.indexOf(OWN_PATH);
  return at < 0 ? undefined : path.slice(at + OWN_PATH.length);
}

/** Says so if the rule that refused is not the request's own, since its reason alone would mislead. */
function explained(reply: Reply, refusing: CompiledRule | undefined, { rule }: Trial): Reply {
  // What the guard answers by itself, such as its metadata, a proxy would take as leave to pass the request on.
  if (reply.status < 300) return UNLISTED;
  const { refusal } = reply;
  if (refusing === rule || refusal?.error !== 'insufficient_scope') return reply;
  const note = `The app could read this path as one that ${refusing?.path} covers.`;
  const noted = jsonReply(403, refusal.error, `${note} ${refusal.description}`, `${note} ${refusal.forPerson}`);
  const both = noted.refusal && { ...refusal, ...noted.refusal };
  return { ...noted, headers: { ...reply.headers, ...noted.headers }, refusal: both };
}

/** Leaving the header out instead could pass for no group or no tenant, and so for more rights. */
function unfitValue({ name, source }: MappedHeader): Reply {
  const problem =
    `${source} cannot be sent in the header ${name}: it has a control character, a space at either end, ` +
    'or a comma within an item of a list. Ask an administrator to change it.';
  return jsonReply(403, 'access_denied', `This caller's ${problem}`, `Your account's ${problem}`);
}

function viewAs(
  { method, target, takesNoCookie }: OriginalRequest,
  request: IncomingMessage,
  isCookieOnly: boolean,
): RequestView {
  // Anyone can imitate a preflight, and the app may not treat it as one. So it needs a rule like any request.
  const isHidden = (name: string): boolean =>
    name === 'access-control-request-method' || (isCookieOnly && CREDENTIAL_HEADERS.includes(name));
  return {
    method,
    target,
    takesNoCookie,
    socket: request.socket,
    header: (name) => (isHidden(name) ? undefined : headerOf(request, name)),
  };
}

/** Never the URL, which may hold a search or a misplaced token. */
export function logFieldsOf({ method }: OriginalRequest, decision: GateDecision): object {
  const { reply, rule } = decision;
  return {
    method,
    host: rule?.host,
    rule: rule?.path,
    status: reply?.status ?? 200,
    subject: (decision.reply ? decision.caller : decision.principal)?.subject,
    refusal:
      reply?.refusal && JSON.stringify({ error: reply.refusal.error, error_description: reply.refusal.description }),
  };
}
