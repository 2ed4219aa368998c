// Drawing a shape by pointer, by keys or by typing. The text of the points is the only record of it.

import { field, find, findForm, messageOf, render } from './dom.js';
import { degrees } from './format.js';
import { parsePlace, toArea } from './geo.js';
import { coordinateOf, map, pairOf } from './map.js';
import { shapeLayer } from './shapes.js';
import { state } from './state.js';

const NEEDS = {
  circle: { least: 1, most: 1, hint: 'A circle needs one point, its centre.' },
  polygon: { least: 3, most: Infinity, hint: 'A polygon needs three points or more.' },
  corridor: { least: 2, most: Infinity, hint: 'A corridor needs two points or more.' },
};

const form = findForm('#sketch');
const text = field(form, 'points');

/** @type {{form: HTMLFormElement, opener: HTMLElement, onShape?: () => void} | null} What the shape is for. */
let purpose = null;
/** @type {any} */
let layer = null;

const kind = () => /** @type {Shape['kind']} */ (field(form, 'shape').value);
const lines = () => text.value.split('\n').filter((line) => line.trim());

export const hasPoints = () => lines().length > 0;

/**
 * Throws an error that says what is still missing.
 * @returns {Shape}
 */
export function shape() {
  const points = lines().map(parsePlace);
  const { least, most, hint } = NEEDS[kind()];
  if (points.length < least || points.length > most) throw new Error(hint);
  const radius = field(form, 'radius').valueAsNumber;
  if (kind() !== 'polygon' && !(radius > 0)) throw new Error('The distance must be more than 0 metres.');
  return { kind: kind(), points, radius };
}

function draw() {
  layer?.remove();
  layer = map && purpose ? L.layerGroup().addTo(map) : null;
  find('#radius-field').hidden = kind() === 'polygon';
  render(find('#radius-name'), kind() === 'circle' ? 'Radius in metres' : 'Metres to each side');
  try {
    for (const point of lines().map(parsePlace)) {
      layer?.addLayer(L.circleMarker(pairOf(point), { radius: 4, className: 'corner' }));
    }
    const area = toArea(shape());
    layer?.addLayer(shapeLayer(area, 'area sketch'));
    render(find('#sketch-problem'));
  } catch (error) {
    render(find('#sketch-problem'), messageOf(error));
  }
}

function update() {
  draw();
  purpose?.onShape?.();
}

/** @param {string[]} points */
function setPoints(points) {
  text.value = points.slice(-NEEDS[kind()].most).join('\n');
  text.scrollTop = text.scrollHeight;
  update();
}

/** @param {{lat: number, lng: number}} place */
function add(place) {
  const point = degrees(coordinateOf(place));
  if (purpose && state.page === 'map' && lines().pop() !== point) setPoints([...lines(), point]);
}

/** @param {boolean} drawing */
function showForms(drawing) {
  form.hidden = !drawing;
  if (purpose) purpose.form.hidden = !drawing;
  find('#tool-choice').hidden = drawing;
  find('#map-pane').classList.toggle('drawing', drawing);
}

/**
 * Makes a button start a drawing, which lasts until `target` is reset.
 * @param {HTMLElement} opener
 * @param {HTMLFormElement} target The form that says what the shape is for.
 * @param {{corridor: boolean, onShape?: () => void}} options
 */
export function offerSketch(opener, target, { corridor, onShape }) {
  opener.onclick = () => {
    purpose = { form: target, opener, onShape };
    form.reset();
    find('#corridor-choice').hidden = !corridor;
    render(find('#sketch-title'), opener.textContent);
    render(find('#outcome'));
    render(find('.problem', target));
    showForms(true);
    update();
    (map ? find('#map') : text).focus();
  };
  target.onreset = () => {
    showForms(false);
    purpose = null;
    draw();
    opener.focus();
  };
}

/** Call it once the map is there, or known to be missing. */
export function startSketch() {
  form.onsubmit = (event) => event.preventDefault();
  form.oninput = update;
  map?.on('click', (/** @type {any} */ event) => add(event.latlng)).on('zoomend', draw);
  find('#map').addEventListener('keydown', ({ key }) => {
    if (!purpose || state.page !== 'map') return;
    if (key === 'Enter') add(map.getCenter());
    if (key === 'Backspace') setPoints(lines().slice(0, -1));
    if (key === 'Escape') text.focus();
  });
}
