import { promisify } from 'node:util';
import { errorMessage } from '@keyturn/shared/service';
import type SMTPConnection from 'nodemailer/lib/smtp-connection';
import { isMailbox, type MailSettings } from '../settings/mail.js';
import { UndeliverableError } from './sender.js';

/** `id` stays the same when a message is sent again, so that a mailbox can drop the repeat. */
export type Mail = { id: string; fromName: string; to: string; subject: string; text: string };

/** Throws `UndeliverableError` if the server will never take this message. */
export async function sendMail(settings: MailSettings, mail: Mail, signal: AbortSignal): Promise<void> {
  if (!isMailbox(mail.to)) throw new UndeliverableError('the address is not one that mail can be sent to');
  const { default: MailComposer } = await import('nodemailer/lib/mail-composer');
  const { name = mail.fromName, address } = settings.from;
  const message = new MailComposer({
    from: { name, address },
    to: { name: '', address: mail.to },
    messageId: `<${mail.id}@${address.split('@')[1]}>`,
    subject: mail.subject,
    text: mail.text,
    // So that no out-of-office reply quotes a link (RFC 3834).
    headers: { 'Auto-Submitted': 'auto-generated' },
  }).compile();
  const content = await message.build();
  await withConnection(settings, signal, (connection) =>
    promisify(connection.send.bind(connection))(message.getEnvelope(), content),
  ).catch((error: unknown) => {
    throw isFinal(error) ? new UndeliverableError(errorMessage(error)) : error;
  });
}

/** Connects and logs in, and sends nothing. */
export function tryMailServer(settings: MailSettings, signal: AbortSignal): Promise<void> {
  return withConnection(settings, signal, async () => {});
}

async function withConnection(
  { host, port, implicitTls, tls, login }: MailSettings,
  signal: AbortSignal,
  work: (connection: SMTPConnection) => Promise<unknown>,
): Promise<void> {
  const { default: Connection } = await import('nodemailer/lib/smtp-connection');
  signal.throwIfAborted();
  const connection = new Connection({
    host,
    port,
    secure: implicitTls,
    requireTLS: tls === 'verified',
    ignoreTLS: tls === 'off',
    tls: { rejectUnauthorized: tls === 'verified' },
  });
  const broken = new Promise<never>((_, reject) => {
    connection.on('error', reject);
    // A turn later, since the failure that closed it says more.
    connection.on('end', () => setImmediate(() => reject(new Error('the mail server closed the connection'))));
    signal.addEventListener('abort', () => reject(signal.reason));
  });
  const converse = async (): Promise<void> => {
    await promisify(connection.connect.bind(connection))();
    if (login) await promisify(connection.login.bind(connection))(login);
    await work(connection);
  };
  try {
    await Promise.race([converse(), broken]);
    connection.quit();
  } catch (error) {
    connection.close();
    throw error;
  }
}

/**
 * Only an unknown or malformed recipient (RFC 3463 section 3.2). Any other refusal, such as of the login or of
 * relaying, is about the settings, and its messages must wait until those are mended.
 */
function isFinal(error: unknown): boolean {
  if (!(error instanceof Error && 'command' in error && 'response' in error) || error.command !== 'RCPT TO')
    return false;
  const reply = String(error.response);
  return /^5\d\d[ -]5\.\d/.test(reply)
    ? /^5\d\d[ -]5\.1\.(1|2|3|6|10)\b/.test(reply)
    : /^55[013](?!.*(relay|auth|sender))/i.test(reply);
}
