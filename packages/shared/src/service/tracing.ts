// Spans for OpenTelemetry, if the process was started with its SDK. A server makes each request's span itself, because
// the stock HTTP instrumentation would record URLs, which hold links' tokens and API keys, and would trace probes.

import { EventEmitter } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import {
  context,
  createContextKey,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';

/** What a request's span says. No value may be a secret, or a part of a URL that could hold one. */
export type RequestFacts = {
  /** The pattern that the path matched. */
  route?: string | undefined;
  clientId?: string | undefined;
  grantType?: string | undefined;
  /** Such as the error code that the caller gets. By default it follows from the status. */
  outcome?: string | undefined;
};

type TracedRequest = { span: Span; facts: RequestFacts };

/** Under this key, `suppressTracing` of @opentelemetry/core tells the SDK to make no spans. */
const UNTRACED = ROOT_CONTEXT.setValue(createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING'), true);
const REQUEST = createContextKey('Keyturn request');

/**
 * The SDK is loaded before the program. Without it, a context is not kept. A copy of the API ignores an SDK of an older
 * minor version, which is why the packages do not ask for the newest.
 */
const IS_TRACING = context.with(UNTRACED, () => context.active() === UNTRACED);

// The stock instrumentation hooks only `require`. It is what continues a trace in requests to the auth server.
if (IS_TRACING) for (const name of ['http', 'https']) createRequire(import.meta.url)(name);

/** Neither `work` nor the timers and polls that it starts make spans. */
export function untraced<T>(work: () => T): T {
  return context.with(UNTRACED, work);
}

/** Keeps the stock instrumentation, which wraps `Server.prototype.emit`, away from this server's requests. */
export function withoutStockSpans(server: Server): Server {
  if (IS_TRACING)
    server.emit = (event: string, ...args: unknown[]) =>
      untraced(() => EventEmitter.prototype.emit.call(server, event, ...args));
  return server;
}

/** Serves each request within a span of the caller's trace. `isRoutine` tells the paths of probes and polls. */
export function traced<Rest extends unknown[]>(
  serve: (request: IncomingMessage, response: ServerResponse, ...rest: Rest) => void,
  isRoutine: (path: string) => boolean,
): typeof serve {
  if (!IS_TRACING) return serve;
  const tracer = trace.getTracer('keyturn');
  return (request, response, ...rest) => {
    const { method = '', url = '', headers } = request;
    if (isRoutine(url.split('?', 1)[0] ?? '')) return untraced(() => serve(request, response, ...rest));
    const caller = propagation.extract(ROOT_CONTEXT, headers);
    const attributes = { 'http.request.method': method };
    const current: TracedRequest = {
      span: tracer.startSpan(method, { kind: SpanKind.SERVER, attributes }, caller),
      facts: {},
    };
    response.once('close', () => finish(current, method, response));
    context.with(trace.setSpan(caller, current.span).setValue(REQUEST, current), () =>
      serve(request, response, ...rest),
    );
  };
}

/** Adds to the span of the request that is being served, if it has one. */
export function noteInSpan(facts: RequestFacts): void {
  const current = currentRequest();
  if (current) Object.assign(current.facts, facts);
}

/** The headers that make a request to another server a child of the current request's span. */
export function traceHeaders(): Record<string, string> | undefined {
  if (currentRequest() === undefined) return undefined;
  const headers: Record<string, string> = {};
  // The caller's baggage goes on as it came.
  propagation.inject(propagation.deleteBaggage(context.active()), headers);
  return headers;
}

function currentRequest(): TracedRequest | undefined {
  return IS_TRACING ? (context.active().getValue(REQUEST) as TracedRequest | undefined) : undefined;
}

function finish({ span, facts }: TracedRequest, method: string, response: ServerResponse): void {
  const { route, clientId, grantType, outcome } = facts;
  const status = response.headersSent ? response.statusCode : undefined;
  if (route !== undefined) span.updateName(`${method} ${route}`);
  span.setAttributes({
    'http.route': route,
    'http.response.status_code': status,
    'keyturn.client_id': clientId,
    'keyturn.grant_type': grantType,
    'keyturn.outcome': outcome ?? outcomeOf(status),
  });
  if (status !== undefined && status >= 500) span.setStatus({ code: SpanStatusCode.ERROR });
  span.end();
}

function outcomeOf(status: number | undefined): string {
  if (status === undefined) return 'abandoned';
  if (status >= 500) return 'server_error';
  return status >= 400 ? 'refused' : 'ok';
}
