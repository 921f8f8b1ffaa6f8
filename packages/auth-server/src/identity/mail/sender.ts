import { expireLinkAt, linkExists } from '../../model/users/links.js';
import { MAIL, mailPayload } from '../../model/users/mail.js';
import type { Installation } from '../../platform/changes/change.js';
import { type Sender, UndeliverableError } from '../../platform/outbox/sender.js';
import { sendMail } from '../../platform/outbox/smtp.js';
import type { MailSettings } from '../../platform/settings/mail.js';
import { MINUTE } from '../../platform/time.js';
import { mailText } from './texts.js';

export function mailSender(
  { db, vault, clock }: Installation,
  settings: MailSettings,
  site: { issuer: string; name: string },
): Sender {
  return {
    kind: MAIL,
    // Some servers hold back their greeting, or scan a message before they answer.
    timeoutMs: MINUTE,
    isInUse: () => true,

    async send({ id, payload }, signal) {
      const mail = mailPayload.parse(payload);
      const { link } = mail;
      if (link && !(await linkExists(db, link.hash))) return 'withdrawn';
      const url = link && (await vault.open('mailed link', link.sealedUrl));
      if (link && url === undefined) throw new UndeliverableError('the master key was reset after it was queued');
      await sendMail(settings, { id, fromName: site.name, to: mail.to, ...mailText(site, mail, url) }, signal);
      if (link) await expireLinkAt(db, link.hash, clock() + link.ttlMs);
      return 'delivered';
    },

    failureEvent({ payload }) {
      const mail = mailPayload.safeParse(payload).data;
      return { event: 'mail.failed', subject: mail?.username, details: { topic: mail?.topic, to: mail?.to } };
    },
  };
}
