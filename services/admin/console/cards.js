// The list of alerts: one card for each person, whatever services they raised them in.

import { progress } from './delivery.js';
import { find, h, render } from './dom.js';
import { VERDICTS, badge, clock, named, timer } from './format.js';
import { activePeople, addressOf, onChange, state } from './state.js';

/**
 * Whom an alert is for.
 * @param {Alert} alert
 */
export const audience = (alert) => (alert.criteria ? h('span', { title: alert.group }, 'ad hoc') : named(alert.group));

/**
 * The role and organisation under which a person last raised an alert.
 * @param {Alert[]} alerts
 */
export function standing(alerts) {
  const latest = [...alerts].reverse();
  const alias = latest.find((alert) => alert.alias)?.alias;
  const organization = latest.find((alert) => alert.organization)?.organization;
  return [alias && named(alias), alias && organization && ' · ', organization && h('bdi', {}, organization)];
}

/** @param {Person} person */
function activeCard({ user, alerts }) {
  const open = alerts.filter((alert) => alert.state === 'active');
  return [
    h('span.heading', {}, h('strong', {}, h('span.alarm', {}, '▲ '), named(user)), timer(open[0].raised_at)),
    h('span.hint', {}, standing(alerts)),
    open.some((alert) => alert.unverified) && h('span.warn', {}, '⚠ Sender not verified'),
    ...open.map((alert) =>
      h('span.line', {}, h('span', {}, badge(alert.service), audience(alert)), progress(alert.delivery))),
  ];
}

/** @param {Person} person */
function endedCard({ user, alerts }) {
  const { verdict, cancelled_at: ended } = alerts[alerts.length - 1];
  const note = [verdict && VERDICTS[verdict], ended && clock(ended)].filter(Boolean).join(' · ');
  return [h('span.heading', {}, named(user), h('span.hint', {}, note))];
}

/** @param {Person} person */
function card(person) {
  const { user, active } = person;
  const link = { href: addressOf(user), 'data-key': user, 'aria-current': user === state.selected && 'true' };
  return h(active ? 'a.card.active' : 'a.card', link, active ? activeCard(person) : endedCard(person));
}

function draw() {
  if (!state.people) return;
  const active = activePeople();
  const ended = state.people.filter((person) => !person.active);
  const doubt = state.faults.alerts || state.faults.stream || !state.status?.controlling;
  render(find('#people'),
    h('h2', {}, 'Active'),
    active.map(card),
    !active.length && h('p.empty', {}, doubt ? 'None known' : '✓ No active alerts'),
    ended.length > 0 && h('h2', {}, 'Recently ended'),
    ended.map(card));
}

/** @param {KeyboardEvent} event */
function step(event) {
  const cards = [...find('#people').querySelectorAll('a')];
  const direction = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (direction) {
    event.preventDefault();
    const next = cards[cards.findIndex((each) => each === event.target) + direction];
    next?.focus();
    next?.click();
  } else if (event.key === 'ArrowRight') {
    find('#incident').focus();
  }
}

export function startCards() {
  onChange(draw);
  find('#people').onkeydown = step;
}
