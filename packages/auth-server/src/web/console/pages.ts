import type { Replica } from '../../model/replica/replica.js';
import type { NeedsSecondFactor } from '../../model/sessions/authentication.js';
import type { CheckUp } from '../../operations/doctor/check-up.js';
import type { Installation } from '../../platform/changes/change.js';
import type { Forms } from '../pages/forms.js';
import type { Page } from '../pages/page.js';
import type { SignInFlow } from '../pages/sign-in-flow.js';
import { auditPage } from './audit.js';
import { createEntryPages } from './entries/create.js';
import { editEntryPages } from './entries/edit.js';
import { listEntriesPage } from './entries/list.js';
import { stepPages } from './entries/steps.js';
import { forAdministrators } from './frame.js';
import { keyPages } from './keys.js';
import { previewPage } from './preview.js';
import { providersPage } from './providers.js';
import { API_KEY_SECTION } from './sections/api-keys.js';
import { API_SECTION } from './sections/apis.js';
import { clientSection } from './sections/clients.js';
import type { Section } from './sections/section.js';
import { userSection } from './sections/users.js';
import { startPage } from './start.js';
import { tokenPages } from './token.js';

export type ConsoleDependencies = {
  issuer: string;
  installation: Installation;
  replica: Replica;
  needsSecondFactor: NeedsSecondFactor;
  checkUp: CheckUp;
  forms: Forms;
  signInFlow: SignInFlow;
};

export function sectionsOf(installation: Installation, replica: Replica): Section[] {
  return [API_SECTION, clientSection(installation.db), userSection(installation, replica), API_KEY_SECTION];
}

export function consolePages(dependencies: ConsoleDependencies): Page[] {
  const { installation, replica, needsSecondFactor, checkUp } = dependencies;
  return [
    startPage(installation, replica, checkUp),
    ...keyPages(installation),
    ...sectionsOf(installation, replica).flatMap((section) => [
      listEntriesPage(installation, section),
      ...createEntryPages(installation, section),
      ...editEntryPages(installation, section),
      ...stepPages(installation, section),
    ]),
    previewPage(installation, replica, needsSecondFactor),
    providersPage(installation, checkUp),
    auditPage(installation),
    ...tokenPages(installation),
  ].map((page) => forAdministrators(dependencies, page));
}
