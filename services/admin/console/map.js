// The map itself: loading Leaflet, tiles, controls, and layers that follow a list.

import { field, find, findForm, h, messageOf, render } from './dom.js';
import { degrees } from './format.js';
import { near, parsePlace } from './geo.js';
import { drawGrid } from './grid.js';

const SCRIPT = 'console/leaflet/leaflet.js';
export const CLOSE_ZOOM = 15;

/** @type {any} Null until Leaflet is loaded, and for good if the server has none. */
export let map = null;

/** @type {Record<string, string>} What the map cannot show, by cause. */
const notes = {};

/**
 * @param {string} cause
 * @param {string} text Empty once it no longer holds.
 */
export function note(cause, text) {
  notes[cause] = text;
  render(find('#map-note'), Object.values(notes).filter(Boolean).join(' '));
}

/** @param {HTMLElement} element */
const load = (element) => new Promise((resolve) => {
  element.onload = () => resolve(true);
  element.onerror = () => resolve(false);
  document.head.prepend(element);
});

async function loadLeaflet() {
  // Leaflet writes its own labels as HTML. Under this policy they, and any other string, can only be text.
  if (typeof trustedTypes !== 'undefined') {
    trustedTypes.createPolicy('default', {
      createHTML: (/** @type {string} */ text) => text.replaceAll('<', '&lt;'),
      createScriptURL: (/** @type {string} */ url) => (url === SCRIPT ? url : null),
    });
  }
  const files = [h('link', { rel: 'stylesheet', href: 'console/leaflet/leaflet.css' }), h('script', { src: SCRIPT })];
  return (await Promise.all(files.map(load))).every(Boolean);
}

/**
 * @param {{lat: number, lng: number}} place
 * @returns {Coordinate}
 */
export const coordinateOf = ({ lat, lng }) => ({ lat, lon: near(lng) });

/**
 * Leaflet's pair for a place, in the copy of the world that is in view.
 * @param {Coordinate} place
 */
export const pairOf = ({ lat, lon }) => [lat, near(lon, map.getCenter().lng)];

export const isMapShown = () => Boolean(map) && find('#map').clientWidth > 0;

/** The view as the API's `bbox`. */
export function viewBox() {
  const view = map.getBounds().pad(0.1);
  const isWorld = view.getEast() - view.getWest() >= 360;
  const [west, east] = isWorld ? [-180, 180] : [near(view.getWest()), near(view.getEast())];
  return [west, Math.max(view.getSouth(), -90), east, Math.min(view.getNorth(), 90)].join();
}

/** @param {any} bounds */
export function fit(bounds) {
  map.invalidateSize();
  if (bounds.isValid()) map.fitBounds(bounds, { padding: [60, 60], maxZoom: CLOSE_ZOOM + 1, animate: false });
}

/**
 * Returns a function that makes the map show a list, drawing again only the items that have changed.
 * @template T
 * @param {(item: T) => any} draw Makes an item's layer.
 * @returns {(items: T[]) => void}
 */
export function layerList(draw) {
  /** @type {Map<string, any>} */
  let drawn = new Map();
  return (items) => {
    // A corridor's width depends on the zoom, and every place on the copy of the world.
    const view = [map.getZoom(), Math.round(map.getCenter().lng / 90)];
    const before = drawn;
    drawn = new Map();
    for (const item of items) {
      const key = JSON.stringify([view, item]);
      if (!drawn.has(key)) drawn.set(key, before.get(key) ?? draw(item).addTo(map));
      before.delete(key);
    }
    before.forEach((layer) => layer.remove());
  };
}

/** @param {MapSettings} settings */
export function addTiles({ tile_url: url, tile_attribution: credit, tile_max_zoom: maxNativeZoom }) {
  if (!url) return;
  L.tileLayer(url, { maxNativeZoom, maxZoom: map.getMaxZoom() })
    .on('loading', () => note('tiles', ''))
    .on('tileerror', () => note('tiles', 'Some map tiles did not load.'))
    .addTo(map);
  render(find('#credit'), credit);
}

function addControls() {
  L.control.scale({ imperial: false, position: 'topright', maxWidth: 140 }).addTo(map);
  find('#zoom-in').onclick = () => map.zoomIn();
  find('#zoom-out').onclick = () => map.zoomOut();
  const form = findForm('#go-to');
  const input = field(form, 'place');
  input.oninput = () => input.setCustomValidity('');
  form.onsubmit = (event) => {
    event.preventDefault();
    try {
      map.setView(pairOf(parsePlace(input.value)), Math.max(map.getZoom(), CLOSE_ZOOM), { animate: false });
      find('#map').focus();
    } catch (error) {
      input.setCustomValidity(messageOf(error));
      input.reportValidity();
    }
  };
}

/** Resolves to whether there is a map. */
export async function startMap() {
  if (!(await loadLeaflet())) {
    find('#map-missing').hidden = false;
    return false;
  }
  find('#map-frame').hidden = false;
  find('#map-footer').hidden = false;
  map = L.map('map', {
    attributionControl: false,
    doubleClickZoom: false,
    keyboardPanDelta: 40,
    maxZoom: 20,
    minZoom: 2,
    tap: false,
    zoomAnimation: false,
    zoomControl: false,
  });
  map.on('move resize', () => {
    drawGrid(/** @type {HTMLCanvasElement} */ (find('#grid')), map);
    render(find('#centre'), `Centre ${degrees(coordinateOf(map.getCenter()))}`);
  });
  map.setView([20, 0], 2);
  addControls();
  new ResizeObserver(() => isMapShown() && map.invalidateSize()).observe(find('#map'));
  return true;
}
