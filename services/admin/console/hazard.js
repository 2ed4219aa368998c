// Saving a drawn shape as an emergency alert area.

import { get, optional, path, request } from './api.js';
import { field, find, findForm, onSubmit, render } from './dom.js';
import { toArea } from './geo.js';
import { refresh } from './live.js';
import { offerSketch, shape } from './sketch.js';
import { now } from './state.js';
import { resolveId } from './suggest.js';

const form = findForm('#area-form');

async function save() {
  const geometry = toArea(shape());
  const id = field(form, 'name').value.trim();
  if (/^\.{0,2}$/.test(id)) throw new Error('The area needs a name.');
  // The API would replace an area of that name, and would take a group that does not exist yet.
  if (await optional(get(path`areas/${id}`))) throw new Error(`There is already an area named ${id}.`);
  const group = await resolveId('groups', field(form, 'group').value);
  if (group) await get(path`groups/${group}`).catch((error) => error.status === 409 || Promise.reject(error));
  const hours = Number(field(form, 'hours').value);
  const body = {
    ...geometry,
    kind: 'emergency_alert',
    group: group || undefined,
    valid_until: hours ? new Date(now() + hours * 3600 * 1000).toISOString() : undefined,
  };
  await request('PUT', path`areas/${id}`, { body });
  form.reset();
  render(find('#outcome'), `✓ The area ${id} is in force.`);
  refresh();
}

export function startHazard() {
  offerSketch(find('#start-area'), form, { corridor: true });
  onSubmit(form, save);
}
