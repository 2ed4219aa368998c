// What the map shows: areas, the positions of clients, alerts, and the selected person's track.

import { get, path, request } from './api.js';
import { ask, find, h, render } from './dom.js';
import { clock, count, named, short } from './format.js';
import { lastPlace, shownAlerts } from './incident.js';
import { refresh } from './live.js';
import { CLOSE_ZOOM, addTiles, fit, isMapShown, layerList, map, note, pairOf, startMap, viewBox } from './map.js';
import { boundsOf, shapeLayer } from './shapes.js';
import { activePeople, addressOf, now, onChange, state } from './state.js';

const MAX_AREAS = 200;
const MAX_POSITIONS = 1000;
/** With more of a kind in view, names show only under the pointer. */
const MAX_LABELS = 30;
const STALE_MS = 5 * 60 * 1000;

/** @type {Page<Area>} */
let areas = { items: [], next: null };
/** @type {Page<ClientPosition>} */
let positions = { items: [], next: null };
let prepared = false;
/** What the map was last centred on. It moves again only for another person or another pin of theirs. */
let centred = '';

/**
 * @param {any} layer
 * @param {string} text
 * @param {object} options
 */
const labelled = (layer, text, options) => layer.bindTooltip(h('bdi', {}, text), { opacity: 1, ...options });

const showAreas = layerList((/** @type {{area: Area, dormant: boolean, permanent: boolean}} */ item) => {
  const { area, dormant, permanent } = item;
  const kind = area.kind === 'emergency_alert' ? 'hazard' : 'group';
  const layer = shapeLayer(area, `area ${kind}${dormant ? ' dormant' : ''}`);
  const text = dormant ? `${area.id} (not in force)` : area.id;
  if (!area.geometry.coordinates) return layer;
  if (!permanent) return labelled(layer, text, { sticky: true, className: kind });
  // At the top of its outline, where it hides nobody who is inside.
  const [first] = layer.getLayers();
  const outline = first.getLatLngs?.().flat() ??
    [{ lat: first.getLatLng().toBounds(2 * first.getRadius()).getNorth(), lng: first.getLatLng().lng }];
  const top = outline.reduce((/** @type {any} */ a, /** @type {any} */ b) => (b.lat > a.lat ? b : a));
  const anchor = L.circleMarker(top, { opacity: 0, fill: false, interactive: false });
  return layer.addLayer(labelled(anchor, text, { permanent, direction: 'top', className: kind }));
});

const showClients = layerList((/** @type {Coordinate & {user: string, stale: boolean, permanent: boolean}} */ item) => {
  const dot = L.circleMarker(pairOf(item), { radius: 5, className: item.stale ? 'client stale' : 'client' });
  return labelled(dot, short(item.user), { permanent: item.permanent, direction: 'right', offset: [2, 0] });
});

const showAlerts = layerList((/** @type {ReturnType<typeof alertPins>[0]} */ item) => {
  const label = item.adhoc ? h('bdi', {}, `ad hoc: ${short(item.user)}`) : named(item.user);
  const html = h('a', { href: addressOf(item.user), tabindex: -1 }, h('span.alarm', {}, '▲'), label);
  const icon = L.divIcon({ html, className: item.selected ? 'pin selected' : 'pin', iconSize: [0, 0] });
  return L.marker(item.place && pairOf(item.place), { icon, keyboard: false, zIndexOffset: item.selected ? 1000 : 0 });
});

const showTracks = layerList((/** @type {Coordinate[]} */ track) =>
  L.polyline(track.map(pairOf), { className: 'track', interactive: false }));

/** @param {Area} area */
const isDormant = ({ valid_from: from, valid_until: until }) =>
  Date.parse(from ?? '') > now() || Date.parse(until ?? '') <= now();

/** The latest of each user's clients. */
function clientPlaces() {
  const sorted = [...positions.items].sort((a, b) => Date.parse(a.measured_at) - Date.parse(b.measured_at));
  const placed = sorted.flatMap(({ lat, lon, ...rest }) =>
    (lat === null || lon === null ? [] : [{ lat, lon, ...rest }]));
  return new Map(placed.map((place) => [place.user, place]));
}

/** A pin for each person with an active group alert, at the latest place known, and one for each ad hoc alert. */
function alertPins(clients = clientPlaces()) {
  return activePeople().flatMap(({ user, alerts }) => {
    const selected = user === state.selected;
    const open = alerts.filter((alert) => alert.state === 'active');
    const own = [...open, ...(selected ? shownAlerts() : [])].filter((alert) => !alert.criteria);
    const [raised, reported] = [lastPlace(own), clients.get(user)];
    const isNewer = reported && (!raised || Date.parse(reported.measured_at) > Date.parse(raised.measured_at));
    // An ad hoc alert is about a place, and not about whoever raised it.
    const pins = open.filter((alert) => alert.criteria).map(({ location }) => ({ place: location, adhoc: true }));
    if (open.length > pins.length) pins.push({ place: (isNewer ? reported : raised) ?? null, adhoc: false });
    return pins.map(({ place, adhoc }) => ({ user, selected, adhoc, place }));
  });
}

function drawMap() {
  if (!isMapShown()) return;
  const clients = clientPlaces();
  const pins = alertPins(clients);
  const placed = pins.filter((pin) => pin.place);
  const own = placed.filter((pin) => pin.selected);
  const selected = own[own.length - 1]?.place ?? lastPlace(shownAlerts());
  const subject = `${state.selected} ${own.length}`;
  if (selected && centred !== subject && state.page === 'alerts') {
    centred = subject;
    map.invalidateSize().setView(pairOf(selected), CLOSE_ZOOM, { animate: false });
  }
  placed.forEach(({ user, adhoc }) => adhoc || clients.delete(user));
  showAreas(areas.items.map((area) =>
    ({ area, dormant: isDormant(area), permanent: areas.items.length <= MAX_LABELS })));
  showClients([...clients.values()].map(({ user, lat, lon, measured_at: at }) =>
    ({ user, lat, lon, stale: now() - Date.parse(at) > STALE_MS, permanent: clients.size <= MAX_LABELS })));
  showAlerts(placed);
  showTracks(shownAlerts().map(({ track }) => track));
  const unplaced = pins.length - placed.length;
  note('unplaced', unplaced ? `Not on the map: ${count(unplaced, 'alert')} without a position.` : '');
  note('crowd', areas.next || positions.next ? 'Too much to show here: zoom in to see every area and client.' : '');
}

/** @param {Area} area */
function remove({ id }) {
  ask('#delete-dialog', `Delete the area ${id}?`, async () => {
    await request('DELETE', path`areas/${id}`);
    render(find('#outcome'), `✓ The area ${id} is deleted.`);
    refresh();
  });
}

/** @param {Area} area */
function areaRow(area) {
  const { id, kind, group, valid_until: until } = area;
  const validity = isDormant(area) ? ' · not in force' : until && ` · until ${clock(until)}`;
  const placed = map && area.geometry.coordinates;
  return h('li.heading', { 'data-key': id },
    h('span', {}, h('bdi', {}, id),
      h('span.device', {}, { emergency_alert: 'Hazard · ', group: 'Group area · ', zone: 'Zone · ' }[kind],
        group ? named(group) : (kind === 'zone' ? 'for ad hoc alerts' : 'everybody'), validity)),
    h('span.actions', {},
      placed && h('button.quiet', { 'aria-label': `Show ${id}`, onclick: () => fit(boundsOf(area)) }, 'Show'),
      h('button.quiet.dispatcher', { 'aria-label': `Delete ${id}`, onclick: () => remove(area) }, 'Delete')));
}

function drawList() {
  render(find('#area-list'),
    h('h2', {}, map ? 'Areas in view' : 'Areas'),
    areas.items.length ? h('ul', {}, areas.items.map(areaRow)) : h('p.empty', {}, 'None'),
    areas.next && h('p.hint', {}, `These are the first ${MAX_AREAS}.`));
}

/** @param {string} [bbox] */
async function read(bbox) {
  [areas, positions] = await Promise.all([
    get('areas', { bbox, limit: MAX_AREAS }),
    map ? get('positions', { bbox, limit: MAX_POSITIONS }) : positions,
  ]);
}

/** After a `read` of everything. */
function fitAll() {
  const places = [...alertPins().flatMap((pin) => pin.place ?? []), ...clientPlaces().values()];
  const bounds = L.latLngBounds(places.map(pairOf));
  areas.items.map(boundsOf).filter((each) => each.isValid()).forEach((each) => bounds.extend(each));
  fit(bounds);
}

export async function readSituation() {
  if (!isMapShown()) {
    if (state.page === 'map') await read();
  } else if (prepared) {
    await read(viewBox());
  } else {
    const [settings] = await Promise.all([get('console'), read()]);
    addTiles(settings);
    // Unless an alert or the reader has chosen a view meanwhile.
    if (map.getZoom() === map.getMinZoom()) fitAll();
    prepared = true;
  }
}

export async function startSituation() {
  onChange(drawList);
  if (!(await startMap())) return;
  onChange(drawMap);
  map.on('moveend', refresh).on('zoomend', drawMap);
  find('#fit').onclick = () => read().then(fitAll, refresh);
  refresh();
}
