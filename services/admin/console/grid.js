// Lines of latitude and longitude behind the map, which show wherever there is no tile.

import { near } from './geo.js';

const SPACING_PX = 110;
const STEPS = [0.0001, 0.001, 0.01, 0.1, 1, 10].flatMap((unit) => [unit, 2 * unit, 5 * unit]);

/**
 * Round values from `low` to `high`, each with its label.
 * @param {number} low
 * @param {number} high
 * @param {number} pixels
 * @param {string} hemispheres The letters for positive and negative values.
 */
function ticks(low, high, pixels, hemispheres) {
  const step = STEPS.find((each) => each / (high - low) * pixels >= SPACING_PX) ?? 90;
  const digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step;
    return { value, label: `${Math.abs(near(value)).toFixed(digits)}°${hemispheres[near(value) < 0 ? 1 : 0]}` };
  });
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {any} map
 */
export function drawGrid(canvas, map) {
  const { x: width, y: height } = map.getSize();
  const pen = canvas.getContext('2d');
  if (!pen || !width || !height) return;
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  Object.assign(pen, { font: `11px ${style.fontFamily}`, fillStyle: style.color, strokeStyle: style.borderColor });
  const view = map.getBounds();
  for (const { value, label } of ticks(view.getWest(), view.getEast(), width, 'EW')) {
    const x = map.latLngToContainerPoint([0, value]).x + 0.5;
    pen.moveTo(x, 0);
    pen.lineTo(x, height);
    pen.fillText(label, x + 4, height - 6);
  }
  for (const { value, label } of ticks(view.getSouth(), view.getNorth(), height, 'NS')) {
    const y = map.latLngToContainerPoint([value, 0]).y + 0.5;
    pen.moveTo(0, y);
    pen.lineTo(width, y);
    if (y < height - 20) pen.fillText(label, 6, y - 4);
  }
  pen.stroke();
}
