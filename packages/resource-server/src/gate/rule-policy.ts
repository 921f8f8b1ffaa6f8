import type { IncomingMessage } from 'node:http';
import { GuardError } from '../guard/model/errors.js';
import type { Principal } from '../guard/model/principal.js';
import { type CompiledPolicy, compilePolicy } from '../guard/policy/policy.js';
import { SOURCES } from './mapped-headers.js';
import type { GateRule } from './rules.js';

/** What a rule demands of a caller. Nothing, if it lets anyone in. */
export function policyOf({
  allow,
  scopes,
  roles,
  groups,
  credential,
}: GateRule): CompiledPolicy<IncomingMessage> | undefined {
  if (allow === 'anyone' || allow === 'unchecked') return undefined;
  const policy = compilePolicy<IncomingMessage>([
    { ...(scopes && { scopes }), ...(roles && { roles }), ...(credential && { schemes: [credential] }) },
  ]);
  return {
    ...policy,
    evaluate(principal, request) {
      if (credential && !principal.isAuthenticated)
        return new GuardError('unauthorized', 'This request needs the sign-in cookie. Sign in.');
      return policy.evaluate(principal, request) ?? (groups && checkGroups(principal, groups));
    },
  };
}

function checkGroups(principal: Principal, groups: readonly string[]): GuardError | undefined {
  if (SOURCES.groups(principal).some((group) => groups.includes(group))) return undefined;
  const advice =
    principal.kind === 'user' && principal.claims.groups === undefined
      ? "The gate is told of no groups. Ask an administrator to add groups to the API's user_claims."
      : 'Ask an administrator to add you.';
  return new GuardError('insufficient_scope', `This request needs the group ${groups.join(' or ')}. ${advice}`);
}
