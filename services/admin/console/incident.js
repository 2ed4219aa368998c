// One person's alerts in full: where they are, who is missing, the timeline, and cancelling.

import { get, optional, path, post, request } from './api.js';
import { audience, standing } from './cards.js';
import { MISSING, progress, whyMissing } from './delivery.js';
import { ask, field, find, h, messageOf, render, table } from './dom.js';
import { SERVICES, VERDICTS, badge, clock, count, degrees, named, names, short, timer } from './format.js';
import { refresh } from './live.js';
import { onChange, state } from './state.js';

const MAX_ALERTS = 12;
const MAX_NAMED = 100;
const MAX_EVENTS = 100;
/** Working out who is not affiliated reads the whole group, so an answer is kept this long. */
const CHECK_MS = 10000;

/**
 * @typedef {object} Part One alert with those whom its raise, or else its cancel, has not reached.
 * @property {AlertDetail} alert
 * @property {Page<Delivery> | null} missing
 * @property {Page<Delivery> | null} uninformed
 * @property {{at: number, answer?: AlertCheck} | null} check
 */

/** @type {{user: string, parts: Part[]}} */
let shown = { user: '', parts: [] };
let reportFault = '';

/**
 * @param {Alert} alert
 * @returns {Promise<Part['check']>}
 */
async function readCheck({ id, user, service, group, state: phase, criteria }) {
  if (phase !== 'active' || criteria) return null;
  const last = shown.parts.find((part) => part.alert.id === id)?.check;
  if (last && performance.now() - last.at < CHECK_MS) return last;
  const found = await optional(get(path`users/${user}/alert-check`, { service, group }));
  return { at: performance.now(), answer: found?.checks[0] };
}

/**
 * @param {Alert} listed
 * @returns {Promise<Part>}
 */
async function readPart(listed) {
  /** @param {string} kind */
  const lacking = (kind) => get(path`alerts/${listed.id}/deliveries`, { kind, state: MISSING, limit: MAX_NAMED });
  const [alert, missing, check] =
    await Promise.all([get(path`alerts/${listed.id}`), lacking('raise'), readCheck(listed)]);
  return { alert, missing, check, uninformed: alert.cancelled_at ? await lacking('cancel') : null };
}

export async function readIncident() {
  const user = state.selected;
  // An old alert that has just ended may not be among the recent ones.
  const kept = shown.user === user ? shown.parts.map((part) => part.alert) : [];
  const alerts = state.people?.find((person) => person.user === user)?.alerts ?? kept;
  const wanted = [...alerts].sort((a, b) => Number(a.state !== 'active') - Number(b.state !== 'active'));
  shown = { user, parts: await Promise.all(wanted.slice(0, MAX_ALERTS).map(readPart)) };
}

/**
 * Until the details are read, what the list says stands in for them, so that cancelling never has to wait.
 * @returns {Part[]}
 */
function shownParts() {
  if (shown.user === state.selected && shown.parts.length) return shown.parts;
  const listed = state.people?.find((person) => person.user === state.selected)?.alerts ?? [];
  return listed.slice(0, MAX_ALERTS).map((alert) =>
    ({ alert: { ...alert, timeline: [], track: [] }, missing: null, uninformed: null, check: null }));
}

/** The selected person's alerts. */
export const shownAlerts = () => shownParts().map((part) => part.alert);

/**
 * The choice is fixed when the dialog opens, so an alert raised meanwhile is never cancelled unseen.
 * @param {Alert[]} alerts
 */
function cancel(alerts) {
  find('#cancel-which').replaceChildren(h('legend', {}, 'Alerts'), ...alerts.map((alert) =>
    h('label', {}, h('input', { type: 'checkbox', name: 'alert', value: alert.id, checked: true }), ' ',
      badge(alert.service), audience(alert))));
  ask('#cancel-dialog', `Cancel the alert of ${short(alerts[0].user)}?`, async (form) => {
    const ids = new FormData(form).getAll('alert').map(String);
    if (!ids.length) throw new Error('Choose at least one alert.');
    const body = { verdict: field(form, 'verdict').value || null, reason: field(form, 'reason').value.trim() || null };
    await Promise.all(ids.map((id) => post(path`alerts/${id}/cancel`, body))).finally(refresh);
  });
}

/** @param {Alert} alert */
async function download({ id }) {
  try {
    const href = URL.createObjectURL(await (await request('GET', path`alerts/${id}/report.csv`)).blob());
    h('a', { href, download: `alert-${id}.csv` }).click();
    URL.revokeObjectURL(href);
    reportFault = '';
  } catch (error) {
    reportFault = `No report. ${messageOf(error)}`;
  }
  draw();
}

/**
 * The latest place that any of the alerts or their tracks gives.
 * @param {(Alert & Partial<AlertDetail>)[]} alerts
 */
export function lastPlace(alerts) {
  const places = alerts.flatMap(({ location, position, raised_at: raised, track = [] }) => [
    ...(location ? [{ ...location, measured_at: position?.time ?? raised }] : []),
    ...track.slice(-1),
  ]);
  return places.sort((a, b) => Date.parse(a.measured_at) - Date.parse(b.measured_at)).pop();
}

/** @param {AlertDetail[]} alerts */
function facts(alerts) {
  const place = lastPlace(alerts);
  const unverified = alerts.find((alert) => alert.unverified);
  const raised = Math.min(...alerts.map((alert) => Date.parse(alert.raised_at)));
  const where = place
    ? [h('span.figure', {}, degrees(place)), h('span.hint', {}, ' measured ', timer(place.measured_at), ' ago')]
    : h('span.warn', {}, '⚠ Not known');
  return h('dl', {},
    h('dt', {}, 'Raised'), h('dd.figure', {}, clock(raised)),
    h('dt', {}, 'Position'), h('dd', {}, where),
    h('dt', {}, 'ID'), h('dd', {}, h('bdi', {}, alerts[0].user)),
    unverified && [
      h('dt', {}, 'Sender'),
      h('dd.warn', {}, '⚠ Not verified', unverified.relayed_by && [', relayed by ', named(unverified.relayed_by)]),
    ]);
}

/**
 * @param {string} heading
 * @param {Page<Delivery> | null} page
 */
function missingTable(heading, page) {
  if (!page?.items.length) return null;
  const rows = page.items.map((delivery) =>
    [[named(delivery.user), h('bdi.device', {}, delivery.identity)], whyMissing(delivery)]);
  return h('div.missing', {}, table([heading, 'Why'], rows),
    page.next && h('p.hint', {}, `These are the first ${MAX_NAMED}. The report has them all.`));
}

/** @param {Part} part */
function deliverySection({ alert, missing, uninformed, check }) {
  const absent = check?.answer;
  return h('div.part', { 'data-key': alert.id },
    h('div.heading', {},
      h('h4', {}, badge(alert.service), audience(alert), alert.cancelled_at && h('span.hint', {}, ' ended')),
      h('button.quiet', { onclick: () => download(alert) }, 'Report (CSV)')),
    alert.criteria && h('p.hint', {}, h('code', {}, alert.criteria)),
    progress(alert.delivery),
    missingTable('Not reached', missing),
    absent && absent.absent_count > 0 && h('p.absent', {},
      h('span.hint', {}, `${count(absent.absent_count, 'member')} not affiliated now: `),
      names(absent.absent.slice(0, MAX_NAMED), absent.absent_count)),
    alert.cancel_delivery && [h('p.hint', {}, 'The cancel:'), progress(alert.cancel_delivery)],
    missingTable('Not told of the cancel', uninformed));
}

/** @param {AlertEvent} event */
function describe({ kind, data }) {
  const verb = { 'alert.raised': 'Raised', 'alert.repeated': 'Raised again', 'alert.cancelled': 'Cancelled' }[kind];
  return [
    verb ?? kind.replace(/^alert\./, '').replace(/[._]/g, ' ').replace(/^./, (first) => first.toUpperCase()),
    data.by && ' by ', data.by && named(String(data.by)),
    typeof data.recipients === 'number' && `, for ${count(data.recipients, 'client')}`,
    typeof data.joined === 'number' && `: ${data.joined} joined, ${data.released} released`,
    data.full && h('span.warn', {}, ' ⚠ at its limit'),
    data.verdict && `: ${VERDICTS[data.verdict]}`,
    data.reason && h('q', {}, h('bdi', {}, String(data.reason))),
  ];
}

/** @param {AlertDetail[]} alerts */
function timeline(alerts) {
  const events = alerts.flatMap(({ service, timeline: own }) => own.map((event) => ({ service, event })));
  events.sort((a, b) => Date.parse(b.event.at) - Date.parse(a.event.at));
  return [
    !events.length && h('p.hint', {}, 'Reading…'),
    h('ol.timeline', {}, events.slice(0, MAX_EVENTS).map(({ service, event }) => h('li', {},
      h('time.figure', { datetime: event.at }, clock(event.at)),
      h('span.hint', {}, SERVICES[service]),
      h('span', {}, describe(event))))),
    events.length > MAX_EVENTS && h('p.hint', {}, 'Earlier events are in the report.'),
  ];
}

function draw() {
  const alerts = shownAlerts();
  const person = state.people?.find((each) => each.user === state.selected);
  if (!alerts.length) {
    render(find('#incident'), h('p.empty', {}, 'The details of an alert appear here.'));
    return;
  }
  const open = (person?.alerts ?? alerts).filter((alert) => alert.state === 'active');
  const more = (person?.alerts.length ?? 0) - MAX_ALERTS;
  render(find('#incident'),
    h('div.heading.title', {},
      h('div', {},
        open.length ? h('p.state.alarm', {}, '▲ Emergency alert') : h('p.state.hint', {}, '■ Ended'),
        h('h2', {}, named(state.selected)),
        h('p.hint', {}, standing(alerts))),
      open.length > 0 && h('button.dispatcher', { id: 'cancel', onclick: () => cancel(open) }, 'Cancel alert…')),
    facts(alerts),
    h('h3', {}, 'Delivery'),
    h('p.problem', { role: 'alert' }, reportFault),
    shownParts().map(deliverySection),
    more > 0 && h('p.hint', {}, `Not shown: ${count(more, 'more alert')}.`),
    h('h3', {}, 'Timeline'),
    timeline(alerts));
}

export function startIncident() {
  onChange(draw);
  // The button that opened the dialog is about to go, and focus must not go with it.
  find('#cancel-dialog').addEventListener('close', () => find('#incident').focus());
}
