// Keeps the state current. An event only prompts a new read, so a missed one can never leave the page wrong.
// Deliveries and positions cause no events, and are read on a timer.

import { ApiError, get, request } from './api.js';
import { messageOf } from './dom.js';
import { changed, now, state } from './state.js';

const POLL_MS = 2000;
/** The least time between two reads, however many events come. */
const PAUSE_MS = 250;
/** The server sends something every 5 s. */
const SILENCE_MS = 12000;
const ENDED_ALERTS = 20;

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {Set<() => void>} */
const wakers = new Set();

/** Reads everything again now. */
export const refresh = () => wakers.forEach((wake) => wake());

/**
 * Runs `read` for ever, never twice at once, and less often when the server is slow.
 * @param {() => Promise<unknown>} read
 * @param {'alerts' | 'page'} fault Where a failure is noted.
 */
async function repeat(read, fault) {
  let wake = () => {};
  wakers.add(() => wake());
  for (;;) {
    const woken = new Promise((resolve) => {
      wake = () => resolve(null);
    });
    const started = performance.now();
    state.faults[fault] = await read().then(() => '', messageOf);
    changed();
    const took = performance.now() - started;
    await Promise.all([sleep(PAUSE_MS), Promise.race([woken, sleep(Math.min(POLL_MS + took, SILENCE_MS))])]);
  }
}

/**
 * A person's card has their active alerts, or else their last one, and those that overlap them in time.
 * @param {Alert[]} alerts
 * @returns {Person[]}
 */
function byPerson(alerts) {
  /** @type {Map<string, Alert[]>} */
  const users = new Map();
  for (const alert of new Map(alerts.map((each) => [each.id, each])).values()) {
    if (!users.get(alert.user)?.push(alert)) users.set(alert.user, [alert]);
  }
  /** @param {Alert} alert */
  const start = (alert) => Date.parse(alert.raised_at);
  const people = [...users].map(([user, all]) => {
    all.sort((a, b) => start(a) - start(b));
    const open = all.find((alert) => alert.state === 'active');
    const from = start(open ?? all[all.length - 1]);
    const current = all.filter((alert) => !alert.cancelled_at || Date.parse(alert.cancelled_at) >= from);
    return { user, active: Boolean(open), alerts: current };
  });
  return people.sort((a, b) => Number(b.active) - Number(a.active) || start(b.alerts[0]) - start(a.alerts[0]));
}

async function readAlerts() {
  /** @type {[Status, Page<Alert>, Page<Alert>]} */
  const [status, active, ended] = await Promise.all([
    get('status').then((answer) => {
      state.skew = Date.parse(answer.time) - Date.now();
      return answer;
    }),
    get('alerts', { state: 'active' }),
    get('alerts', { state: 'cancelled', limit: ENDED_ALERTS }),
  ]);
  // An alert that ends between the two reads is in both lists, and the later mention counts.
  const people = byPerson([...active.items, ...ended.items]);
  Object.assign(state, { status, people, overflow: Boolean(active.next), readAt: now() });
}

/** EventSource cannot send a token, and does not notice a connection that has gone silent. */
async function follow() {
  for (;;) {
    const abort = new AbortController();
    const watch = () => setTimeout(() => abort.abort(), SILENCE_MS);
    let watchdog = watch();
    try {
      const { body } = await request('GET', 'events/stream', { signal: abort.signal });
      const reader = /** @type {ReadableStream} */ (body).pipeThrough(new TextDecoderStream()).getReader();
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
        clearTimeout(watchdog);
        watchdog = watch();
        state.faults.stream = '';
        if (/^[^:\n]/m.test(chunk.value)) refresh();
      }
      state.faults.stream = 'The server closed the connection.';
    } catch (error) {
      state.faults.stream = error instanceof ApiError ? error.message : 'The server does not answer.';
    }
    clearTimeout(watchdog);
    changed();
    await sleep(1000);
  }
}

/** @param {() => Promise<unknown>} readPage Reads what the open page shows besides alerts, which never wait for it. */
export function startLive(readPage) {
  repeat(readAlerts, 'alerts');
  repeat(readPage, 'page');
  follow();
}
