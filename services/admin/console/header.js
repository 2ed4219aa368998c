// The top of every page: the count of alerts, the connection, warnings, and the call for attention.

import { find, h, render } from './dom.js';
import { clock, elapsed, short } from './format.js';
import { activePeople, now, onChange, state } from './state.js';

/** @type {Set<string> | null} The active alerts at the last look. */
let known = null;
/** @type {AudioContext | null} Browsers allow sound only after a click or a key. */
let audio = null;

function beep() {
  if (!audio) return;
  for (const [step, frequency] of [880, 660, 880].entries()) {
    const tone = new OscillatorNode(audio, { frequency });
    tone.connect(new GainNode(audio, { gain: 0.2 })).connect(audio.destination);
    tone.start(audio.currentTime + step * 0.2);
    tone.stop(audio.currentTime + step * 0.2 + 0.15);
  }
}

function announceNewAlerts() {
  if (!state.people) return;
  const alerts = activePeople().flatMap((person) => person.alerts).filter((alert) => alert.state === 'active');
  const fresh = new Set(alerts.filter((alert) => known && !known.has(alert.id)).map((alert) => short(alert.user)));
  known = new Set(alerts.map((alert) => alert.id));
  if (!fresh.size) return;
  render(find('#announcer'), `${clock(now())}: emergency alert from ${[...fresh].slice(0, 5).join(', ')}`);
  beep();
}

/** @param {string} cause */
function lossBanner(cause) {
  const age = state.readAt ? `What you see is from ${clock(state.readAt)}, and new alerts may not appear. ` : '';
  return h('p.banner.lost', {}, h('strong', {}, '✕ Connection lost. '), `${age}${cause} Trying again…`);
}

function warnings() {
  const { status, overflow, faults } = state;
  return [
    status?.core_reachable === false && 'The IMS core is not answering, so alerts are not reaching clients.',
    status?.identity_keys === false && 'The server has no identity keys, so no client can sign on.',
    status?.controlling === false && 'This server is not a controlling function: alerts are on another one.',
    overflow && 'Only the newest 1,000 active alerts are shown.',
    faults.page && `Part of this page is out of date. ${faults.page}`,
  ].filter(Boolean).map((text) => h('p.banner', {}, `⚠ ${text}`));
}

function draw() {
  const lost = state.faults.alerts || state.faults.stream;
  const people = activePeople().length;
  document.body.classList.toggle('stale', Boolean(lost));
  document.title = `${lost ? 'Connection lost · ' : ''}${people ? `(${people}) ` : ''}mcalert`;
  render(find('#count'), people > 0 && people);
  const live = state.people ? h('span.good', {}, '● Live') : 'Connecting…';
  render(find('#connection'), lost ? h('span.bad', {}, '✕ Offline') : live);
  render(find('#banners'), lost ? lossBanner(lost) : warnings());
  announceNewAlerts();
}

function tick() {
  render(find('#clock'), clock(now()));
  for (const span of document.querySelectorAll('[data-since]')) {
    render(span, elapsed(span.getAttribute('data-since') ?? ''));
  }
}

/** @param {Caller} caller */
export function startHeader(caller) {
  render(find('#caller'), caller.name === caller.role ? caller.name : `${caller.name} (${caller.role})`);
  find('#clock').title = Intl.DateTimeFormat().resolvedOptions().timeZone;
  find('#sound').onclick = () => {
    audio?.close();
    audio = audio ? null : new AudioContext();
    render(find('#sound'), audio ? 'Sound on' : 'Sound off');
    beep();
  };
  onChange(draw);
  tick();
  setInterval(tick, 1000);
}
