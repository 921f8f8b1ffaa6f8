import { errorMessage } from '@keyturn/shared/service';
import { ticketAcceptor } from '../../identity/kerberos/acceptor.js';
import { fetchOutside } from '../../platform/outbound/fetch.js';
import { endpointUrl, PATHS } from '../../platform/paths.js';
import type { KerberosSettings } from '../../platform/settings/kerberos.js';
import { SECOND } from '../../platform/time.js';
import { type Finding, failed, ok, warning } from './finding.js';

const CHECK = 'kerberos';

/** Roughly the header size for someone in a thousand groups of other domains. */
const LARGE_TICKET_BYTES = 56_000;

export async function checkKerberos(
  settings: KerberosSettings | undefined,
  realms: string[],
  issuer: string,
): Promise<Finding[]> {
  if (settings === undefined) {
    const message = 'A directory has a kerberos_realm, but without a keytab no ticket is asked for.';
    return realms.length === 0 ? [] : [warning(CHECK, message, 'Set KEYTURN_KERBEROS_KEYTAB as the server has it.')];
  }
  try {
    await ticketAcceptor(settings, issuer);
  } catch (error) {
    const fix = 'Follow docs/operations/kerberos.md, and run this as the user that runs the server.';
    return [failed(CHECK, errorMessage(error), fix)];
  }
  if (realms.length === 0)
    return [
      warning(CHECK, 'No directory has a kerberos_realm, so no ticket is asked for.', 'Add it to the directory.'),
    ];
  const misspelled = realms
    .filter((realm) => realm !== realm.toUpperCase())
    .map((realm) =>
      warning(CHECK, `The realm ${realm} is not in upper case.`, 'Spell kerberos_realm as klist shows it.'),
    );
  return [ok(CHECK, "The keytab has a key for the server's name."), ...misspelled, ...(await checkHeaderSize(issuer))];
}

/** A ticket lists its holder's groups, and a proxy's usual limit is 8 KB a header. */
async function checkHeaderSize(issuer: string): Promise<Finding[]> {
  const passes = (bytes: number): Promise<boolean> =>
    fetchOutside(endpointUrl(issuer, PATHS.jwks), {
      headers: { authorization: `Negotiate ${'A'.repeat(bytes)}` },
      redirect: 'error',
      signal: AbortSignal.timeout(5 * SECOND),
    }).then(
      (response) => response.ok,
      () => false,
    );
  // If a small header fails too, the check of the issuer says why.
  if (!(await passes(4)) || (await passes(LARGE_TICKET_BYTES))) return [];
  return [
    warning(
      CHECK,
      `The proxy at ${issuer} refuses a large ticket, so people in hundreds of groups cannot sign in.`,
      'Let it take headers of 64 KB. In nginx: large_client_header_buffers 4 64k;',
    ),
  ];
}
