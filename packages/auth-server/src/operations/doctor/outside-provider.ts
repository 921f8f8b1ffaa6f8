import { errorMessage } from '@keyturn/shared/service';
import { z } from 'zod';
import { OutsideProviderClient, type ProbeResult } from '../../identity/outside-providers/client.js';
import { describeFailure } from '../../identity/outside-providers/failure.js';
import type { OutsideProvider } from '../../model/providers/catalog.js';
import { hasIssuerBeyondTenant, isOpenId, warningsOf } from '../../model/providers/outside-definition.js';
import { fetchJson } from '../../platform/outbound/fetch.js';
import { endpointUrl, PATHS } from '../../platform/paths.js';
import { type Finding, failed, ok, warning } from './finding.js';

const REACH =
  'Correct its issuer or endpoints, and check that this machine can reach them. For a private CA, set NODE_EXTRA_CA_CERTS.';

const keySet = z.object({ keys: z.array(z.unknown()).min(1) });

export async function checkOutsideProvider(
  { definition, secret }: OutsideProvider,
  issuer: string,
): Promise<Finding[]> {
  const check = `provider ${definition.name}`;
  const warnings = warningsOf(definition).map(({ message, fix }) => warning(check, message, fix));
  if (hasIssuerBeyondTenant(definition)) {
    const fix = 'Remove tenant, and make each allow rule test it, as in { attribute: tid, value: GUID }.';
    warnings.push(warning(check, 'Its issuer does not name its tenant, which `keyturn apply` refuses.', fix));
  }

  let probe: ProbeResult;
  try {
    const redirectUri = endpointUrl(issuer, `${PATHS.outsideProvider}/${definition.name}`);
    probe = await new OutsideProviderClient(definition, secret).probe(redirectUri);
  } catch (error) {
    return [failed(check, errorMessage(error), REACH), ...warnings];
  }
  const { metadata, refused, reply } = probe;
  // Only AD FS has this member in its metadata.
  if (metadata.access_token_issuer !== undefined && metadata.userinfo_endpoint && definition.userinfo !== false)
    warnings.push(
      warning(check, 'It looks like AD FS, whose userinfo can refuse its own tokens.', 'Set userinfo: false.'),
    );

  const keysProblem = isOpenId(definition) ? await problemOfKeys(metadata.jwks_uri) : undefined;
  if (keysProblem) return [failed(check, `Its signing keys cannot be read: ${keysProblem}.`, REACH), ...warnings];
  const verdicts: Record<ProbeResult['refused'], Finding> = {
    'the code': ok(check, 'It answers, and did not refuse the client secret.'),
    'the client': failed(
      check,
      `It refuses Keyturn as its client: ${reply}.`,
      'Correct client_id, client_secret or token_endpoint_auth_method. The secret may have expired.',
    ),
    'the request': warning(
      check,
      `It answers, but does not show whether the client secret is right: ${reply}.`,
      'Sign in once to be sure.',
    ),
  };
  return [verdicts[refused], ...warnings];
}

async function problemOfKeys(url: string | undefined): Promise<string | undefined> {
  if (url === undefined) return 'its metadata has no jwks_uri';
  try {
    keySet.parse(await fetchJson(url));
    return undefined;
  } catch (error) {
    return describeFailure(error, undefined);
  }
}
