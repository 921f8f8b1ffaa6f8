import { html, type Markup } from '@keyturn/shared/service';
import { DAY, formatTime } from '../../platform/time.js';

type Counts = (number | null)[];

const HEIGHT = 120;

/** Two bars a day, ending today. The same figures are in a table for screen readers. */
export function signInChart(succeeded: Counts, failed: Counts, now: number): Markup {
  const most = Math.max(10, ...[...succeeded, ...failed].map((count) => count ?? 0));
  const days = succeeded.map((count, index) => ({
    date: formatTime(now - (succeeded.length - 1 - index) * DAY).slice(0, 10),
    counts: [count, failed[index] ?? null],
  }));
  const shown = (count: number | null | undefined): string =>
    typeof count === 'number' ? String(count) : 'not counted';
  const total = (counts: Counts): string =>
    `${counts.includes(null) ? 'over ' : ''}${counts.reduce((sum: number, count) => sum + (count ?? 0), 0)}`;
  const bar = (count: number | null, index: number): Markup => {
    const height = count ? Math.max(2, Math.round((count / most) * HEIGHT)) : 0;
    return html`<rect class="${index === 0 ? 'signing' : 'failing'}" x="${12 + index * 40}%" width="36%" y="${HEIGHT - height}" height="${height}" rx="2"/>`;
  };
  const columns = days.map(
    ({ date, counts }) =>
      html`<div title="${date}: ${shown(counts[0])} sign-ins, ${shown(counts[1])} failures"><svg height="${HEIGHT}">${counts.map(bar)}</svg>${Number(date.slice(8))}</div>`,
  );
  const key = (kind: string, label: string): Markup =>
    html`<span><svg aria-hidden="true"><rect class="${kind}" width="24" height="12" rx="2"/></svg>${label}</span>`;
  return html`<div class="chart" aria-hidden="true" data-most="${most}">${columns}</div>
    <p class="legend">${key('signing', `Sign-ins: ${total(succeeded)}`)}${key('failing', `Failures: ${total(failed)}`)}<span>By day, in UTC</span></p>
    <div class="unseen"><table><tr><th>Day</th><th>Sign-ins</th><th>Failures</th></tr>${days.map(({ date, counts }) => html`<tr><td>${date}</td>${counts.map((count) => html`<td>${shown(count)}</td>`)}</tr>`)}</table></div>`;
}
