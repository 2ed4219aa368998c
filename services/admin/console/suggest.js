// Help with typing IDs: suggestions from the directory, and short names for those of the server's domain.

import { get, optional, path } from './api.js';
import { h, render } from './dom.js';
import { short } from './format.js';
import { state } from './state.js';

const PAUSE_MS = 200;

/**
 * The ID that was meant: as typed if the directory has it, or else in the server's domain.
 * @param {'users' | 'groups'} list
 * @param {string} typed
 */
export async function resolveId(list, typed) {
  const text = typed.trim();
  if (!text || text.includes(':')) return text;
  // A conflict says that the entry exists, and differs between services.
  const exists = await optional(get(path`${list}/${text}`)).catch((error) => error.status === 409);
  if (exists) return text;
  return text.includes('@') ? `sip:${text}` : `sip:${text}@${state.status?.domain}`;
}

/**
 * Runs `action` once its caller has paused.
 * @param {() => void} action
 */
export function debounced(action) {
  let waiting = 0;
  return () => {
    clearTimeout(waiting);
    waiting = setTimeout(action, PAUSE_MS);
  };
}

export function startSuggestions() {
  for (const [index, input] of [...document.querySelectorAll('input')].entries()) {
    const list = input.dataset.suggest;
    if (!list) continue;
    const options = document.body.appendChild(h('datalist', { id: `suggestions-${index}` }));
    input.setAttribute('list', options.id);
    input.autocomplete = 'off';
    const isPreset = list === 'presets';
    const update = debounced(async () => {
      /** @type {Page<{id: string}> | null} Typing works without suggestions. */
      const page = await get(list, { search: isPreset ? '' : input.value.trim(), limit: 20 }).catch(() => null);
      const values = new Set(page?.items.map(({ id }) => (isPreset ? `preset(${id})` : short(id))));
      render(options, [...values].map((value) => h('option', { value })));
    });
    input.addEventListener('focus', update);
    if (!isPreset) input.addEventListener('input', update);
  }
}
