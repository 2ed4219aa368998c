// Raising an ad hoc alert for whoever is in a drawn shape, or meets other criteria.

import { post } from './api.js';
import { attempt, field, find, findForm, h, messageOf, render } from './dom.js';
import { count, names } from './format.js';
import { middle } from './geo.js';
import { refresh } from './live.js';
import { hasPoints, offerSketch, shape } from './sketch.js';
import { addressOf } from './state.js';
import { debounced, resolveId } from './suggest.js';

const MAX_NAMED = 30;

const form = findForm('#adhoc-form');
const criteria = field(form, 'criteria');

/** New with every change, so that pressing again after a lost answer raises no second alert. */
let idempotencyKey = '';
/** The part of the criteria that came from the drawing. */
let drawn = '';

async function describeAlert() {
  const location = hasPoints() ? middle(shape().points) : undefined;
  const user = await resolveId('users', field(form, 'user').value);
  return { service: field(form, 'service').value, user, criteria: criteria.value.trim(), location };
}

/** @param {{total: number, items: {user: string}[]}} reach */
function describeReach({ total, items }) {
  if (!total) return [h('strong.warn', {}, '⚠ Nobody matches right now.')];
  const users = items.slice(0, MAX_NAMED).map(({ user }) => user);
  return [h('strong', {}, `Would reach ${count(total, 'client')}: `), ...names(users, total)];
}

const preview = debounced(async () => {
  if (form.hidden || !form.checkValidity()) return;
  const asked = idempotencyKey;
  const answer = await describeAlert().then((alert) => post('adhoc-alerts/preview', alert)).then(
    describeReach,
    (error) => [h('span.warn', {}, `⚠ ${messageOf(error)}`)],
  );
  if (asked === idempotencyKey) render(find('#preview'), answer);
});

function onEdit() {
  idempotencyKey = `console-${crypto.getRandomValues(new Uint32Array(4)).join('-')}`;
  render(find('#preview'));
  preview();
}

/** Keeps whatever was typed around the drawing's own term. */
function onShape() {
  const before = drawn;
  try {
    const { kind, points, radius } = shape();
    const corners = points.map(({ lat, lon }) => `${lat} ${lon}`).join('; ');
    drawn = kind === 'circle' ? `radius(${radius})` : `polygon(${corners})`;
  } catch {
    drawn = '';
  }
  if (before && criteria.value.includes(before)) criteria.value = criteria.value.replace(before, drawn);
  else if (drawn) criteria.value = drawn;
  onEdit();
}

async function raise() {
  /** @type {Alert} */
  const { user } = await post('adhoc-alerts', { idempotency_key: idempotencyKey, ...(await describeAlert()) });
  form.reset();
  location.hash = addressOf(user);
  refresh();
}

export function startAdhoc() {
  offerSketch(find('#start-adhoc'), form, { corridor: false, onShape });
  form.oninput = onEdit;
  // Enter in a field must not alert anybody.
  form.onsubmit = (event) => event.preventDefault();
  find('#raise').onclick = () => form.reportValidity() && attempt(form, raise);
}
