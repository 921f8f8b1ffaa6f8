import { textColorOn } from '../../../platform/settings/brand.js';

/** The brand's colour fills shapes and never colours text, so that any colour keeps the pages legible. */
export function styleSheet(color: string): string {
  return `
:root {
  color-scheme: light dark;
  --brand: ${color}; --on-brand: ${textColorOn(color)};
  --page: #f4f5f8; --card: #fff; --well: #f1f3f7; --line: #dfe3ea; --edge: #858e9e; --text: #171c26; --muted: #535d6e;
  --bad: #a3211a; --bad-fill: #fdf0ef; --good: #0a6143; --good-fill: #e9f7f0;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #0e1117; --card: #171b24; --well: #10141b; --line: #2b3240; --edge: #6b7588; --text: #e9ecf2; --muted: #a3adbe;
    --bad: #ffaaa3; --bad-fill: #351a1a; --good: #7fe0b7; --good-fill: #122c23;
  }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
.unseen { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); white-space: nowrap; }
body {
  margin: 0; padding: clamp(1.5rem, 9vh, 6rem) 1rem 3rem; background: var(--page); color: var(--text);
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere; -webkit-text-size-adjust: 100%;
}
body > * { max-width: 26rem; margin-inline: auto; }
body.wide { padding-top: 2rem; }
body.wide > * { max-width: 44rem; }
header { display: flex; gap: 0.625rem; align-items: center; justify-content: center; margin-bottom: 1.5rem; font-size: 1.125rem; font-weight: 650; }
header img { height: 2rem; max-width: 12rem; object-fit: contain; }
.wide header { justify-content: flex-start; }
.card {
  padding: clamp(1.25rem, 6vw, 2rem); border: 1px solid var(--line); border-radius: 1rem; background: var(--card);
  box-shadow: 0 1px 2px #0000000d, 0 8px 24px #0000000a;
}
section.card { margin-top: 1rem; padding: clamp(1rem, 5vw, 1.5rem); }
h1 { margin: 0; font-size: 1.5rem; line-height: 1.25; letter-spacing: -0.015em; }
h2 { margin: 0 0 0.25rem; font-size: 1.0625rem; }
p { margin: 0.75rem 0; }
.card > :last-child { margin-bottom: 0; }
.lead { margin: 0.375rem 0 1.5rem; }
.lead, small { color: var(--muted); }
strong { color: var(--text); font-weight: 600; }
small { display: block; font-size: 0.875rem; }
a { color: inherit; text-underline-offset: 0.2em; }
code { font: 0.9375rem/1.5 ui-monospace, Menlo, Consolas, monospace; }
:focus-visible { outline: 2px solid var(--text); outline-offset: 2px; }
.field { position: relative; margin-bottom: 1rem; }
.field small { margin-top: 0.25rem; }
label { display: block; margin-bottom: 0.25rem; font-size: 0.9375rem; font-weight: 550; }
input { width: 100%; min-height: 2.75rem; padding: 0 0.75rem; border: 1px solid var(--edge); border-radius: 0.5rem; background: transparent; color: inherit; font: inherit; }
input:focus-visible { outline-offset: -1px; }
button, .button {
  display: inline-flex; align-items: center; justify-content: center; width: 100%; min-height: 2.75rem; padding: 0 1rem;
  border: 1px solid color-mix(in srgb, var(--brand) 75%, var(--text)); border-radius: 0.5rem; background: var(--brand); color: var(--on-brand);
  font: inherit; font-weight: 600; text-decoration: none; cursor: pointer;
}
button:hover, .button:hover { filter: brightness(1.08); }
.field + button { margin-top: 0.5rem; }
.field:has(.reveal) input { padding-right: 4.25rem; }
.reveal { position: absolute; top: 1.656rem; right: 0; width: 4.25rem; padding: 0; border: 0; background: none; color: var(--muted); font-size: 0.875rem; }
.passkey { margin-top: 0.75rem; }
.passkey .alert { margin: 0.75rem 0 0; }
.or { display: flex; gap: 0.75rem; align-items: center; margin: 1.25rem 0; color: var(--muted); font-size: 0.875rem; }
.or::before, .or::after { content: ""; flex: 1; border-top: 1px solid var(--line); }
.quiet { border-color: var(--edge); background: transparent; color: inherit; font-weight: 550; }
.quiet:hover { background: var(--well); filter: none; }
.choices { display: flex; gap: 0.75rem; margin-top: 1.5rem; }
.choices > * { white-space: nowrap; }
.providers { display: grid; gap: 0.5rem; margin-top: 0.75rem; text-align: center; }
.alert, .notice { margin: 0 0 1.25rem; padding: 0.625rem 0.875rem; border-radius: 0.5rem; font-size: 0.9375rem; }
.alert { background: var(--bad-fill); color: var(--bad); }
.notice { margin: 1rem 0 0; background: var(--good-fill); color: var(--good); }
.notice + form { margin-top: 1.25rem; }
.aside { margin: 1.25rem 0 0; color: var(--muted); font-size: 0.875rem; text-align: center; }
.aside a { display: inline-block; padding-block: 0.125rem; }
.key { text-align: center; text-wrap: balance; }
.well { padding: 0.75rem 1rem; border-radius: 0.5rem; background: var(--well); }
.code { display: block; font-size: 1.5rem; letter-spacing: 0.1em; text-align: center; }
.qr { display: block; width: 12rem; height: 12rem; margin: 0 auto; border-radius: 0.5rem; }
ul { margin: 0; padding: 0; list-style: none; }
.scopes li { position: relative; padding: 0.625rem 0 0.625rem 1.75rem; border-top: 1px solid var(--line); }
.scopes li:last-child { border-bottom: 1px solid var(--line); }
.scopes li::before { content: ""; position: absolute; top: 0.9rem; left: 0.375rem; width: 0.375rem; height: 0.6875rem; border: solid var(--good); border-width: 0 2px 2px 0; rotate: 45deg; }
.choices + .button { margin-top: 0.75rem; }
.codes { display: grid; grid-template-columns: repeat(auto-fit, minmax(8.5rem, 1fr)); gap: 0.25rem 0.5rem; margin-bottom: 1.5rem; text-align: center; }
ul.codes { padding: 0.75rem; }
.row { display: flex; flex-wrap: wrap; gap: 0.5rem 1rem; align-items: center; }
.row > :first-child { flex: 1 1 12rem; }
section .row { padding: 0.875rem 0; }
section .row + .row { border-top: 1px solid var(--line); }
section .row:last-child { padding-bottom: 0; }
.row button, .row .button { width: auto; min-height: 2.25rem; font-size: 0.9375rem; white-space: nowrap; }
.row .choices { flex-wrap: wrap; gap: 0.5rem; margin: 0; }
.tag { margin-left: 0.5rem; padding: 0.125rem 0.5rem; border-radius: 1rem; background: var(--good-fill); color: var(--good); font-size: 0.8125rem; white-space: nowrap; }
`;
}
