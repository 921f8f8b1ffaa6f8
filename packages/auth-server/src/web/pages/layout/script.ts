// What every page's one inline script does. Pages work without it.

import { PATHS } from '../../../platform/paths.js';

/**
 * A browser throws away the answer to the first click of a double click. That answer may hold the new cookie, or
 * recovery codes that are shown only once.
 */
const IGNORE_SECOND_CLICK = `
let sentAt = -Infinity;
addEventListener('submit', (event) => {
  if (event.defaultPrevented) return;
  if (event.timeStamp - sentAt < 3000) event.preventDefault();
  else sentAt = event.timeStamp;
});`;

/** The field is a password again when it is sent, or the browser would remember it as text. */
const SHOW_PASSWORD = `
for (const button of document.querySelectorAll('[data-reveal]')) {
  const input = document.getElementById(button.dataset.reveal);
  const show = (isShown) => {
    input.type = isShown ? 'text' : 'password';
    button.firstChild.data = isShown ? 'Hide' : 'Show';
  };
  button.hidden = false;
  button.onclick = () => show(input.type === 'password');
  input.form.addEventListener('submit', () => show(false));
}`;

const COPY = `
for (const button of navigator.clipboard ? document.querySelectorAll('[data-copy]') : []) {
  const label = button.firstChild.data;
  const say = (text) => {
    button.firstChild.data = text;
    setTimeout(() => (button.firstChild.data = label), 2000);
  };
  button.hidden = false;
  button.onclick = () => navigator.clipboard.writeText(button.dataset.copy).then(() => say('Copied'), () => say('Not copied'));
}`;

const LOCAL_TIMES = `
for (const time of document.querySelectorAll('time')) {
  time.title = time.textContent;
  time.textContent = new Date(time.dateTime).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: time.dataset.style });
}`;

/**
 * The fragment of the link that led to signing in, as in `/ui#/runs/7`, reaches no server. A browser keeps it through
 * redirects, and this through the forms and links on the way back. An outside provider is not to see it.
 */
const KEEP_FRAGMENT = `
if (location.hash) {
  for (const form of document.querySelectorAll('form:not([action$="${PATHS.outsideProvider}"])'))
    if (form.querySelector('[name=next], [name=flow]')) form.setAttribute('action', form.getAttribute('action') + location.hash);
  for (const link of document.links)
    if (link.origin === location.origin && /[?&](next|flow)=/.test(link.search)) link.hash = location.hash;
}`;

export const COMMON_SCRIPT = IGNORE_SECOND_CLICK + SHOW_PASSWORD + COPY + LOCAL_TIMES + KEEP_FRAGMENT;
