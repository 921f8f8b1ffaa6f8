import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import PostalMime from 'postal-mime';
import { SMTPServer } from 'smtp-server';
import { vi } from 'vitest';

export const SMTP_PASSWORD = 'p@ss/word#1';

/** A real SMTP server on loopback, with STARTTLS and a login. */
export async function startMailServer(options = {}) {
  const inbox = [];
  /** `refusal` is the reply to every recipient, such as `451 4.3.0 busy`. */
  const state = { refusal: undefined as string | undefined };
  const server = new SMTPServer({
    logger: false,
    disableReverseLookup: true,
    closeTimeout: 100,
    onAuth: ({ username, password }, _, done) =>
      username === 'keyturn' && password === SMTP_PASSWORD
        ? done(null, { user: username })
        : done(new Error('Wrong login')),
    onRcptTo: (_address, _session, done) =>
      done(
        state.refusal &&
          Object.assign(new Error(state.refusal.slice(4)), { responseCode: Number(state.refusal.slice(0, 3)) }),
      ),
    async onData(stream, { envelope, secure }, done) {
      const mail = await PostalMime.parse(await buffer(stream));
      const link = /^http\S+token=\S+$/m.exec(mail.text)?.[0];
      inbox.push({ ...mail, link, secure, recipients: envelope.rcptTo.map(({ address }) => address) });
      done();
    },
    ...options,
  });
  server.on('error', () => {});
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.server.address();
  const scheme = options.secure ? 'smtps' : 'smtp';

  return Object.assign(state, {
    inbox,
    port,
    env: {
      KEYTURN_SMTP_URL: `${scheme}://keyturn:${encodeURIComponent(SMTP_PASSWORD)}@127.0.0.1:${port}`,
      KEYTURN_MAIL_FROM: 'id@example.com',
    },
    /** Waits for a message to `address` whose subject matches, and takes it out of the inbox. */
    take: (address: string, subject: RegExp) =>
      vi.waitFor(
        () => {
          const at = inbox.findIndex((mail) => mail.recipients.includes(address) && subject.test(mail.subject));
          if (at < 0) throw new Error(`No ${subject} for ${address} in: ${inbox.map((mail) => mail.subject)}`);
          return inbox.splice(at, 1)[0];
        },
        { timeout: 20_000 },
      ),
    close: () => new Promise((resolve) => server.close(resolve)),
  });
}
