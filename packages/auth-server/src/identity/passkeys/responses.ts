import { z } from 'zod';

// What a browser sends back, in the JSON forms of WebAuthn Level 3 section 5.1.

const encoded = z.string().regex(/^[\w-]+$/);

const credential = {
  // 1,023 bytes (section 7.1).
  id: encoded.max(1364),
  rawId: encoded,
  type: z.literal('public-key'),
  clientExtensionResults: z.object({ credProps: z.object({ rk: z.boolean().optional() }).optional() }),
};

export const registrationResponse = z.object({
  ...credential,
  response: z.object({
    clientDataJSON: encoded,
    attestationObject: encoded.max(20_000),
    transports: z.array(encoded.max(20)).max(10).default([]),
  }),
});

export const authenticationResponse = z.object({
  ...credential,
  response: z.object({
    clientDataJSON: encoded,
    authenticatorData: encoded,
    signature: encoded,
    userHandle: z.string().optional(),
  }),
});

export function readResponse<T>(schema: z.ZodType<T>, json: string): T | undefined {
  try {
    return schema.safeParse(JSON.parse(json)).data;
  } catch {
    return undefined;
  }
}
