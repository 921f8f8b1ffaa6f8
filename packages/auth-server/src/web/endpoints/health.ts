import type { Replica } from '../../model/replica/replica.js';
import type { Endpoint } from '../../oauth/protocol/endpoint.js';
import { unavailable } from '../../platform/errors/oauth-error.js';
import { PATHS } from '../../platform/paths.js';

/** Liveness ignores the database, since restarting the process would not end an outage there. */
export const livenessEndpoint: Endpoint = {
  methods: ['GET'],
  paths: [PATHS.health],
  isPublic: true,
  handle: () => ({ body: { status: 'ok' } }),
};

export function readinessEndpoint(replica: Replica, draining: AbortSignal): Endpoint {
  return {
    methods: ['GET'],
    paths: [PATHS.readiness],
    isPublic: true,
    async handle() {
      if (draining.aborted) throw unavailable('This server is stopping.');
      await replica.confirmFresh(true);
      return { body: { status: 'ok' } };
    },
  };
}
