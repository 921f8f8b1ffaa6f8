import dns from 'node:dns';
import { once } from 'node:events';
import https from 'node:https';
import { isIP } from 'node:net';
import { onTestFinished, vi } from 'vitest';
import { Certificates } from './certificates.js';

/** What the made-up DNS answers for `agent.example`. Nothing connects to it. */
export const PUBLIC_ADDRESS = '1.2.3.4';

/**
 * `agent.example` and the names under it, on loopback until the end of the test. DNS answers from `addresses`. Each
 * address that the server decides to connect to is noted in `dialled` and swapped for loopback, so no request can leave.
 */
export async function startDocumentHost() {
  const certificates = new Certificates();
  const documents: Record<string, unknown> = {};
  const addresses: Record<string, string[]> = { 'agent.example': [PUBLIC_ADDRESS] };
  const [requests, dialled] = [[], []];
  const server = https.createServer(
    certificates.server('DNS:agent.example,DNS:*.agent.example'),
    (request, response) => {
      requests.push(request);
      const document = documents[request.url];
      if (typeof document === 'function') document(response);
      else
        response.writeHead(document ? 200 : 404, { 'content-type': 'application/json' }).end(JSON.stringify(document));
    },
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const answer = (family: number) => async (host: string) => {
    const found = (addresses[host] ?? []).filter((address) => isIP(address) === family);
    if (found.length === 0) throw new Error(`ENOTFOUND ${host}`);
    return found;
  };
  const { get } = https;
  const spies = [
    vi.spyOn(dns.promises, 'resolve4').mockImplementation(answer(4)),
    vi.spyOn(dns.promises, 'resolve6').mockImplementation(answer(6)),
    vi.spyOn(https, 'get').mockImplementation((url: URL, options) => {
      // The proxy's agent connects to the proxy alone.
      if (options.agent) return get(url, { ...options, ca: certificates.ca.cert });
      if (isIP(url.hostname.replace(/[[\]]/g, ''))) {
        dialled.push(url.hostname);
        throw new Error('An address in a URL is not looked up, so it cannot be swapped.');
      }
      const lookup = (host, how, callback) =>
        options.lookup(host, { ...how, all: true }, (error, found) => {
          if (error) return callback(error);
          dialled.push(...found.map(({ address }) => address));
          return how.all ? callback(null, [{ address: '127.0.0.1', family: 4 }]) : callback(null, '127.0.0.1', 4);
        });
      return get(url, { ...options, lookup, port: server.address().port, ca: certificates.ca.cert });
    }),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
    server.close().closeAllConnections();
    certificates.close();
  });
  return { documents, addresses, requests, dialled, port: server.address().port, caFile: certificates.ca.certFile };
}
