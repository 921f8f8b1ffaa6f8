import { errorMessage } from '@keyturn/shared/service';
import { z } from 'zod';
import { fetchJson } from '../../platform/outbound/fetch.js';
import { endpointUrl, PATHS } from '../../platform/paths.js';
import { type Finding, failed, ok } from './finding.js';

const metadataShape = z.object({ issuer: z.string() });
const keySetShape = z.object({ keys: z.array(z.object({ kid: z.string().optional() })) });

/** The issuer URL leads to this installation if the server there publishes this database's keys. */
export async function checkIssuer(issuer: string, currentKids: string[]): Promise<Finding> {
  try {
    const metadata = metadataShape.parse(await fetchJson(endpointUrl(issuer, '/.well-known/openid-configuration')));
    if (metadata.issuer !== issuer) {
      return failed(
        'issuer',
        `The server at ${issuer} calls itself ${metadata.issuer}.`,
        'Give every server the same KEYTURN_ISSUER: exactly the URL that clients use.',
      );
    }
    const { keys } = keySetShape.parse(await fetchJson(endpointUrl(issuer, PATHS.jwks)));
    if (currentKids.length > 0 && currentKids.every((kid) => keys.some((key) => key.kid === kid)))
      return ok('issuer', `${issuer} leads to a server with this database's keys.`);
    return failed(
      'issuer',
      `${issuer} leads to a server with other keys.`,
      'That server uses another database. Check its DATABASE_URL, and where DNS and the proxy send requests.',
    );
  } catch (error) {
    const reason =
      error instanceof z.ZodError || error instanceof SyntaxError
        ? "the answer is not Keyturn's"
        : errorMessage(error instanceof Error ? (error.cause ?? error) : error);
    return failed(
      'issuer',
      `${issuer} does not lead to Keyturn: ${reason}.`,
      'Start `keyturn serve`, or correct KEYTURN_ISSUER, DNS or the proxy. For a private CA, set NODE_EXTRA_CA_CERTS.',
    );
  }
}
