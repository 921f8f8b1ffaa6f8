import type { IncomingMessage } from 'node:http';
import { headerOf } from '@keyturn/shared';
import { noteInSpan } from '@keyturn/shared/service';
import type { Decision, HeaderList, Reply } from '../guard/http/reply.js';
import { CREDENTIAL_HEADERS, pathOf, type RequestView } from '../guard/http/request.js';
import { ANONYMOUS, type Principal } from '../guard/model/principal.js';
import { plainHttpCredentialProblem } from '../service/plain-http.js';
import type { Gate } from './gate.js';
import type { MappedHeader } from './mapped-headers.js';
import { misreadingOf, type OriginalRequest } from './original-request.js';
import { parsePath, parseUnclearPath } from './paths.js';
import { type Answer, forCaller, jsonReply } from './reply.js';
import { rulesFor, rulesForUnclear } from './rules.js';
import { type CompiledRule, GATE_FOLDER, type Site } from './sites.js';

/** A request that may go on to the app. */
export type Admission = {
  reply?: undefined;
  principal: Principal;
  identity: HeaderList;
  /** Headers to add to the response. */
  headers: HeaderList | undefined;
  site: Site;
  /** The rule that matches the request exactly. */
  rule: CompiledRule;
  /** The request as the guard saw it. */
  view: RequestView;
  /** The gate did not read `Authorization` or an API key, so those headers are passed on to the app. */
  keepsCredentials: boolean;
};

/** `rule` is the rule that was not met. `caller` is who presented the credential. */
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

/** A request being checked against its rules. `rule` is the last of `rules`, the one that matches exactly. */
type RuleCheck = { request: IncomingMessage; view: RequestView; site: Site; rules: CompiledRule[]; rule: CompiledRule };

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
    const misreading = misreadingOf(original, request, identity);
    if (misreading !== undefined) return { reply: jsonReply(403, 'invalid_request', misreading), site };
    const rules = rulesOf(site, original);
    if (!Array.isArray(rules)) return { reply: rules, site };
    const rule = rules.at(-1);
    if (rule === undefined) return { reply: UNLISTED, site };

    // A request has one caller, so if any of its rules accepts only the cookie, all of them do.
    const isCookieOnly = rules.some(({ credential }) => credential === 'cookie');
    const check = { request, view: viewAs(original, request, isCookieOnly), site, rules, rule };
    if (rules.every(({ allow }) => allow === 'unchecked')) return admit(check, ANONYMOUS, undefined, true);
    const exposed = plainHttpCredentialProblem(request, transport, site.signIn !== undefined);
    return exposed === undefined ? meetRules(check) : { reply: jsonReply(403, 'https_required', exposed), site };
  }

  /** Checks the rules from `index` on. `earlier` are the response headers from the rules before. */
  function meetRules(check: RuleCheck, index = 0, earlier?: HeaderList): GateDecision | Promise<GateDecision> {
    const { request, view, site, rules } = check;
    const rule = rules[index];
    const goOn = ({ principal, reply, headers = earlier }: Decision): GateDecision | Promise<GateDecision> => {
      if (reply)
        return { reply: explained(reply, rule, check), headers, site, rule, caller: site.checker.callerOf(request) };
      if (index + 1 < rules.length) return meetRules(check, index + 1, headers);
      return admit(check, principal, headers, check.rule.credential === 'cookie');
    };
    const decision = site.checker.check(view, request, rule?.policy);
    return decision instanceof Promise ? decision.then(goOn) : goOn(decision);
  }

  function admit(
    { view, site, rule }: RuleCheck,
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
      // The redirect to sign-in carries no `refusal`.
      const outcome = decision.reply ? (decision.reply.refusal?.error ?? 'unauthorized') : 'allowed';
      metrics?.countDecision(outcome);
      noteInSpan({ route: decision.rule?.path, clientId: callerOf(decision)?.clientId, outcome });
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
  // Never pass a request for one of the gate's own pages to the app.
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

/** Adds a note if the refusing rule is not the one that matches exactly, since its reason alone would mislead. */
function explained(reply: Reply, refusing: CompiledRule | undefined, { rule }: RuleCheck): Reply {
  // A 2xx from the guard itself, such as its metadata, would tell a forward-auth proxy to pass the request on.
  if (reply.status < 300) return UNLISTED;
  const { refusal } = reply;
  if (refusing === rule || refusal?.error !== 'insufficient_scope') return reply;
  const note = `The app could read this path as one that ${refusing?.path} covers.`;
  const noted = jsonReply(403, refusal.error, `${note} ${refusal.description}`, `${note} ${refusal.forPerson}`);
  const both = noted.refusal && { ...refusal, ...noted.refusal };
  return { ...noted, headers: { ...reply.headers, ...noted.headers }, refusal: both };
}

/** The request is refused, because without the header the app could assume no group or no tenant, and grant more. */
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
  // Anyone can imitate a preflight, and the app may not treat it as a preflight. So it needs a rule like any request.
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

function callerOf(decision: GateDecision): Principal | undefined {
  return decision.reply ? decision.caller : decision.principal;
}

/** Never the URL, which may hold a search or a misplaced token. */
export function logFieldsOf({ method }: OriginalRequest, decision: GateDecision): object {
  const { reply, rule } = decision;
  return {
    method,
    host: rule?.host,
    rule: rule?.path,
    status: reply?.status ?? 200,
    subject: callerOf(decision)?.subject,
    refusal:
      reply?.refusal && JSON.stringify({ error: reply.refusal.error, error_description: reply.refusal.description }),
  };
}
