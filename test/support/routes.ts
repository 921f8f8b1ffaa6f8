import { vi } from 'vitest';
import { requestListener } from '../../packages/auth-server/src/web/http/server.js';

/** Of the server that started last. The test file must spy on that module. */
export async function lastRoutes() {
  const [{ endpoints, loadPages, loadAdministration }] = vi.mocked(requestListener).mock.lastCall;
  const administration = await loadAdministration();
  return {
    endpoints,
    adminEndpoints: administration.endpoints,
    pages: [...(await loadPages()), ...administration.pages],
  };
}
