import type { Replica } from '../../model/replica/replica.js';
import type { NeedsSecondFactor } from '../../model/sessions/authentication.js';
import type { CheckUp } from '../../operations/doctor/check-up.js';
import type { ApiKeyView } from '../../operations/entries/api-keys.js';
import type { ApiView } from '../../operations/entries/apis.js';
import type { ClientView } from '../../operations/entries/clients.js';
import type { UserView } from '../../operations/entries/users.js';
import type { Installation } from '../../platform/changes/change.js';
import type { Page } from '../pages/form-page.js';
import type { Forms } from '../pages/forms.js';
import type { SignInFlow } from '../pages/sign-in-flow.js';
import { auditPage } from './audit.js';
import { createEntryPages } from './entries/create.js';
import { editEntryPages } from './entries/edit.js';
import { listEntriesPage } from './entries/list.js';
import { stepPages } from './entries/steps.js';
import { type ConsolePage, forAdministrators } from './frame.js';
import { keyPages } from './keys.js';
import { overviewPage } from './overview.js';
import { previewPage } from './preview.js';
import { providersPage } from './providers.js';
import { API_KEY_SECTION } from './sections/api-keys.js';
import { API_SECTION } from './sections/apis.js';
import { clientSection } from './sections/clients.js';
import type { Section } from './sections/section.js';
import { userSection } from './sections/users.js';
import { tokenPages } from './token.js';
import type { Entry } from './views/entries.js';

export type ConsoleDependencies = {
  issuer: string;
  installation: Installation;
  replica: Replica;
  needsSecondFactor: NeedsSecondFactor;
  checkUp: CheckUp;
  forms: Forms;
  signInFlow: SignInFlow;
};

export function sectionsOf(
  installation: Installation,
  replica: Replica,
): [Section<ApiView>, Section<ClientView>, Section<UserView>, Section<ApiKeyView>] {
  return [API_SECTION, clientSection(installation.db), userSection(installation, replica), API_KEY_SECTION];
}

function entryPages<Stored extends Entry>(installation: Installation, section: Section<Stored>): ConsolePage[] {
  return [
    listEntriesPage(installation, section),
    ...createEntryPages(installation, section),
    ...editEntryPages(installation, section),
    ...stepPages(installation, section),
  ];
}

export function consolePages(dependencies: ConsoleDependencies): Page[] {
  const { installation, replica, needsSecondFactor, checkUp } = dependencies;
  const [apis, clients, users, apiKeys] = sectionsOf(installation, replica);
  return forAdministrators(dependencies, [
    overviewPage(installation, replica, checkUp),
    ...keyPages(installation),
    ...entryPages(installation, apis),
    ...entryPages(installation, clients),
    ...entryPages(installation, users),
    ...entryPages(installation, apiKeys),
    previewPage(installation, replica, needsSecondFactor),
    providersPage(installation, checkUp),
    auditPage(installation),
    ...tokenPages(installation),
  ]);
}
