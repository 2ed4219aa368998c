// "Would this user's alert work right now, and who would get it?", and the requests that were refused.

import { get, path } from './api.js';
import { field, find, findForm, h, onSubmit, render, table } from './dom.js';
import { SERVICES, badge, clock, count, named, names } from './format.js';
import { refresh } from './live.js';
import { now } from './state.js';
import { debounced, resolveId } from './suggest.js';

const MAX_REFUSALS = 100;
/** Longer lists start folded. */
const SHORT_LIST = 20;

const search = /** @type {HTMLInputElement} */ (find('#refusal-search'));

/** @param {{status: number, warning: string | null, reason: string}} refusal */
function explain({ status, warning, reason }) {
  const code = /^\d{3}\b/.exec(warning ?? '');
  return [h('bdi', {}, reason || warning), h('span.device', {}, `SIP ${status}${code ? `, warning ${code}` : ''}`)];
}

/** @param {AlertCheck} check */
function verdict({ accepted, group, recipient_count: reached, notes }) {
  if (!accepted) return h('strong.bad', {}, group ? '✕ Would be refused' : '✕ No group to alert');
  if (!reached) return h('strong.warn', {}, '⚠ Accepted here, but no known recipient');
  const text = `Would go to ${count(reached, 'client')}`;
  return notes.length ? h('strong.warn', {}, `⚠ ${text}`) : h('strong.good', {}, `✓ ${text}`);
}

/**
 * @param {string} heading
 * @param {string[]} users
 * @param {number} total
 */
function list(heading, users, total) {
  if (total > SHORT_LIST) return h('details', {}, h('summary', {}, `${heading}: ${total}`), names(users, total));
  return total > 0 && h('p', {}, h('span.hint', {}, `${heading}: `), names(users));
}

/** @param {AlertCheck} check */
function result(check) {
  return h('div.part', {},
    h('div.heading', {}, h('h3', {}, badge(check.service), check.group && named(check.group)), verdict(check)),
    check.obstacles.map((obstacle) => h('p', {}, explain(obstacle))),
    check.notes.map((note) => h('p.hint', {}, h('bdi', {}, `Note: ${note}`))),
    check.accepted && [
      list('Would get it', check.recipients.map(({ user }) => user), check.recipient_count),
      list('Would not, as they are not affiliated', check.absent, check.absent_count),
    ]);
}

export async function readRefusals() {
  /** @type {Page<Refusal>} */
  const { items, next } = await get('refusals', { search: search.value.trim(), limit: MAX_REFUSALS });
  const rows = items.map((refusal) => [
    h('time.figure', { datetime: refusal.at }, clock(refusal.at)),
    [
      h('bdi', {}, refusal.identity ?? 'unknown'),
      h('span.device', {}, refusal.service && `${SERVICES[refusal.service]} `, refusal.method),
    ],
    explain(refusal),
  ]);
  render(find('#refusals'),
    rows.length ? table(['Time', 'From', 'Reason'], rows) : h('p.empty', {}, 'No refusals'),
    next && h('p.hint', {}, `These are the newest ${MAX_REFUSALS}.`));
}

export function startCheck() {
  const form = findForm('#check-form');
  search.oninput = debounced(refresh);
  onSubmit(form, async () => {
    render(find('#verdicts'));
    const user = await resolveId('users', field(form, 'user').value);
    const group = await resolveId('groups', field(form, 'group').value);
    /** @type {{checks: AlertCheck[]}} */
    const { checks } = await get(path`users/${user}/alert-check`, { group });
    render(find('#verdicts'), h('p.hint', {}, h('bdi', {}, user), `, as of ${clock(now())}`), checks.map(result));
  });
}
