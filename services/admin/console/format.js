// How values are put into words.

import { h } from './dom.js';
import { now, state } from './state.js';

export const SERVICES = { mcptt: 'MCPTT', mcvideo: 'MCVideo', mcdata: 'MCData' };

/** @type {Record<string, string>} */
export const VERDICTS = { real: 'real', false: 'false alarm', test: 'test' };

const TIME = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const DATE = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium' });

/**
 * Only an ID of the server's own domain is shortened, so two never look alike.
 * @param {string} id
 */
export function short(id) {
  const ending = `@${state.status?.domain}`;
  return id.startsWith('sip:') && id.endsWith(ending) ? id.slice('sip:'.length, -ending.length) : id;
}

/**
 * Isolated, so that a name written right to left cannot reorder the words around it.
 * @param {string} id
 */
export const named = (id) => h('bdi', { title: id }, short(id));

/**
 * @param {string[]} ids
 * @param {number} total
 */
export function names(ids, total = ids.length) {
  const listed = [...new Set(ids)].flatMap((id) => [', ', named(id)]).slice(1);
  return [...listed, total > ids.length && ` and ${total - ids.length} more`];
}

/** @param {Service} service */
export const badge = (service) => h('span.service', {}, SERVICES[service]);

/**
 * @param {number} number
 * @param {string} noun
 */
export const count = (number, noun) => `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`;

/**
 * In the browser's time zone, with the date unless it is today.
 * @param {string | number} instant
 */
export function clock(instant) {
  const date = new Date(instant);
  return DATE.format(date) === DATE.format(now()) ? TIME.format(date) : `${DATE.format(date)} ${TIME.format(date)}`;
}

/** @param {string} since */
export function elapsed(since) {
  const seconds = Math.max(0, Math.floor((now() - Date.parse(since)) / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${String(seconds % 60).padStart(2, '0')} s` : `${seconds} s`;
}

/**
 * A time span that the header's clock keeps running.
 * @param {string} since
 */
export const timer = (since) => h('span.figure', { 'data-since': since }, elapsed(since));

/** @param {Coordinate} place */
export const degrees = ({ lat, lon }) => `${lat.toFixed(5)}, ${lon.toFixed(5)}`;
