import type { Reader } from '@keyturn/shared/service';
import { hashPassword } from '../../../identity/passwords/hashing.js';
import { setPassword } from '../../../model/manage/users.js';
import type { Replica } from '../../../model/replica/replica.js';
import { findLink, type Link } from '../../../model/users/links.js';
import { type Installation, makeChange } from '../../../platform/changes/change.js';
import { PATHS } from '../../../platform/paths.js';
import { AuthorizationFlows } from '../authorization-flow.js';
import { formPage, type Page } from '../form-page.js';
import type { Forms } from '../forms.js';
import { Detour, type FormError, type FormState, type PageReply, type PageRequest, type View } from '../page.js';
import { actorOf, type SignInFlow } from '../sign-in-flow.js';
import { spentLinkView } from './link-views.js';
import { readNewPassword } from './new-password.js';
import { choosePasswordView, passwordSetMidwayView, passwordSetView } from './password-views.js';

type Dependencies = { installation: Installation; replica: Replica; forms: Forms; signInFlow: SignInFlow };

/** Nobody need be signed in. */
type OpenedLink = { user: undefined; link: Link; token: string };

/** An operator's link signs nobody in. A link that the user asked for leads on to any second factor, and to their app. */
export function setPasswordPages({ installation, replica, forms, signInFlow }: Dependencies): Page[] {
  const flows = new AuthorizationFlows(installation);

  const find = (db: Reader, token: string): Promise<Link | undefined> =>
    findLink(db, installation, ['password', 'reset'], token);

  async function requires({ params }: PageRequest): Promise<OpenedLink | Detour> {
    const token = params.get('token') ?? '';
    const link = await find(installation.db, token);
    return link ? { user: undefined, link, token } : new Detour(spentLinkView('password'));
  }

  function show(_: PageRequest, { link, token }: OpenedLink, formState: FormState): View {
    return choosePasswordView(formState, link.user, token);
  }

  async function submit(pageRequest: PageRequest, { link, token }: OpenedLink): Promise<PageReply | FormError> {
    const { user } = link;
    const password = readNewPassword(pageRequest, user);
    if (typeof password !== 'string') return password;
    const hash = await hashPassword(password);
    const changed = await makeChange(installation, actorOf(pageRequest, user), async (change) => {
      const owner = (await find(change.tx, token))?.user;
      return owner && setPassword(change, owner, hash);
    });
    if (changed === undefined) return spentLinkView('password');
    if (link.next === null) return passwordSetView(user);
    await signInFlow.signIn(pageRequest, changed, { at: installation.clock(), methods: ['pwd'] });
    const interruption = await flows.interruptionOf(pageRequest, link.next);
    if (interruption === undefined) return { location: link.next };
    return passwordSetMidwayView(interruption, replica.clients.enabled(interruption.request?.clientId ?? ''));
  }

  return formPage(forms, {
    path: PATHS.setPassword,
    alreadySent: { advice: 'If your new password does not work, open the link again.' },
    requires,
    show,
    submit,
  });
}
