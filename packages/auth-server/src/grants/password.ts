import { recordEvents } from '../audit/store.js';
import type { Installation } from '../installation/change.js';
import type { NeedsSecondFactor } from '../sessions/authentication.js';
import { resolveAccess } from '../tokens/access.js';
import { startGrant } from '../user-grants/lifecycle.js';
import { type CheckPassword, holdPasswordUser, wrongPassword } from '../users/password-sign-in.js';
import type { GrantType } from './grant-type.js';

/** RFC 6749 section 4.3. RFC 9700 section 2.4 rules it out for new designs, so no client has it by default. */
export function passwordGrant(
  { db, vault }: Installation,
  checkPassword: CheckPassword,
  needsSecondFactor: NeedsSecondFactor,
): GrantType {
  return {
    name: 'password',
    async exchange(request) {
      const { client, wish, params, address, apis, now } = request;
      const username = params.require('username');
      const password = params.require('password');
      const checked = await checkPassword({ username, password, address: address(), channel: `client ${client.id}` });
      if (checked === undefined) throw wrongPassword();

      return db.transaction(async (tx) => {
        const user = await holdPasswordUser(tx, checked, needsSecondFactor);
        const { scopes, api } = resolveAccess(apis, wish, client, user.definition.roles);
        const authentication = { at: now, methods: ['pwd'] };
        const given = { user, scopes, audiences: [api.definition.audience], authentication, sessionId: null };
        const issuance = await startGrant(tx, vault, request, given);
        const subject = user.definition.username;
        await recordEvents(tx, [
          {
            at: new Date(now),
            event: 'sign_in.succeeded',
            actor: `client:${client.id}`,
            subject,
            address: address(),
            details: { method: 'password grant' },
          },
        ]);
        return request.issue(issuance);
      });
    },
  };
}
