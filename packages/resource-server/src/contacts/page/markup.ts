import { html, type Markup } from '@keyturn/shared/service';

export const ICON =
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><rect width="32" height="32" rx="8" fill="#2450c8"/>' +
  '<circle cx="16" cy="12.5" r="4.5" fill="#fff"/><path d="M7.5 25a8.5 6.5 0 0 1 17 0z" fill="#fff"/></svg>';

/** Sign-in starts at the public address, whatever name the page was opened by, since its cookie must be set there. */
export function pageMarkup(home: URL, issuer: string): string {
  const root = home.pathname;
  return html`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Contacts</title>
<link rel="icon" href="${root}assets/icon.svg">
<link rel="stylesheet" href="${root}assets/style.css">
<script type="module" src="${root}assets/main.js"></script>
</head>
<body>
<header>
  <h1><img src="${root}assets/icon.svg" alt="" width="28" height="28"> Contacts</h1>
  <a href="${root}help">API</a>
  <form id="sign-out" method="post" action="${root}auth/sign-out" hidden><button>Sign out</button></form>
</header>
<main>
  <noscript><p class="problem">This page needs JavaScript. Turn it on, and load the page again.</p></noscript>
  <p id="problem" class="problem" role="alert"></p>
  <section id="welcome" class="card" hidden>
    <h2>Your shared address book</h2>
    <p id="welcome-text">Find people, teams and places, and keep their details up to date.</p>
    <a class="button primary" href="${home.href}auth/sign-in">Sign in</a>
  </section>
  <div id="book" hidden>${addressBook()}${caller(home, issuer)}</div>
</main>
${dialogs()}
</body>
</html>
`.text;
}

function addressBook(): Markup {
  return html`<section class="card" aria-label="Address book">
  <div class="tools">
    <form id="search" role="search">
      <input id="query" type="search" maxlength="200" aria-label="Search" placeholder="Search" autocomplete="off">
    </form>
    <form id="look-up">
      <input id="wanted-id" inputmode="numeric" pattern=" *#?[0-9]+ *" required aria-label="Contact id" placeholder="Id" title="A number" autocomplete="off">
      <button>Look up</button>
    </form>
    <button id="add" class="primary">Add contact</button>
  </div>
  <ul id="contacts" aria-label="Contacts"></ul>
  <div class="paging">
    <p id="count" role="status"></p>
    <button id="show-all" hidden>Show all</button>
    <button id="previous" hidden>Previous</button>
    <button id="next" hidden>Next</button>
  </div>
</section>`;
}

function caller(home: URL, issuer: string): Markup {
  return html`<section id="caller" class="card" aria-label="Your principal">
  <p class="label">Signed in as</p>
  <h2 id="caller-name"></h2>
  <dl>
    <dt>Roles</dt><dd id="caller-roles"></dd>
    <dt>Scopes</dt><dd id="caller-scopes"></dd>
    <dt>Client</dt><dd id="caller-client"></dd>
    <dt>Subject</dt><dd id="caller-subject"></dd>
  </dl>
  <details><summary>All claims</summary><pre id="caller-claims"></pre></details>
  <p><a href="${issuer.replace(/\/$/, '')}/account">Your account</a></p>
  <p><a href="${home.href}auth/sign-in">Ask for new permissions</a></p>
</section>`;
}

function dialogs(): Markup {
  const field = (name: string, label: string, type: string): Markup => html`<div id="${name}-field" class="field">
    <label for="${name}">${label}</label>
    <input id="${name}" type="${type}" autocomplete="off" aria-describedby="${name}-problem" ${name === 'name' && 'required'}>
    <small id="${name}-problem"></small>
  </div>`;
  return html`<dialog id="editor" aria-labelledby="editor-title">
<form id="editor-form" novalidate>
  <h2 id="editor-title">Add contact</h2>
  ${field('name', 'Name', 'text')}
  ${field('organization', 'Organization', 'text')}
  ${field('email', 'Email', 'email')}
  ${field('phone', 'Phone', 'tel')}
  ${field('mobile', 'Mobile (only administrators see it)', 'tel')}
  <p id="editor-problem" class="problem" role="alert"></p>
  <div class="actions"><button id="cancel" type="button">Cancel</button><button id="save" class="primary">Save</button></div>
</form>
</dialog>
<dialog id="confirm" aria-labelledby="confirm-title">
<form method="dialog">
  <h2 id="confirm-title">Delete this contact?</h2>
  <p><strong id="confirm-name"></strong> will be deleted for everyone. This cannot be undone.</p>
  <div class="actions"><button>Cancel</button><button value="delete" class="danger">Delete</button></div>
</form>
</dialog>`;
}
