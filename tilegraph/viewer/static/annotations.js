// Annotations: pieces of tissue, regions and the hotspot, drawn as lines and listed by name.

import { checkbox, cssColor, element, swatch } from "./dom.js";
import { textOf } from "./figures.js";

const UNCLASSIFIED = { class: "Unclassified", color: [255, 200, 0] };
const MOST_LISTED = 300;
const TISSUE = "Tissue";

function boxOf(rings) {
  const box = { left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity };
  for (const ring of rings) {
    for (let at = 0; at < ring.length; at += 2) {
      box.left = Math.min(box.left, ring[at]);
      box.right = Math.max(box.right, ring[at]);
      box.top = Math.min(box.top, ring[at + 1]);
      box.bottom = Math.max(box.bottom, ring[at + 1]);
    }
  }
  return box;
}

export const prepared = (annotation) => ({
  ...annotation,
  class: annotation.class ?? UNCLASSIFIED.class,
  color: annotation.color ?? UNCLASSIFIED.color,
  box: boxOf(annotation.rings),
});

const meets = (a, b) => a.left <= b.right && b.left <= a.right && a.top <= b.bottom && b.top <= a.bottom;

const shownOf = (state) => state.annotations.filter((one) => !state.hiddenClasses.has(one.class));

export function drawAnnotations(context, camera, state) {
  const visible = camera.visible;
  Object.assign(context, { lineWidth: 2, lineJoin: "round" });
  for (const { rings, box, color } of shownOf(state)) {
    if (!meets(box, visible)) continue;
    context.beginPath();
    for (const ring of rings) trace(context, camera, ring);
    context.strokeStyle = cssColor(color);
    context.stroke();
  }
}

/** Outlines of tissue have very many points; those off the screen or within a pixel are skipped. */
function trace(context, camera, ring) {
  const { width, height } = camera.screen;
  const corner = camera.toScreen({ x: 0, y: 0 });
  let last = null;
  for (let at = 0; at < ring.length; at += 2) {
    const x = corner.x + ring[at] * camera.zoom;
    const y = corner.y + ring[at + 1] * camera.zoom;
    if (last && at < ring.length - 2 && Math.abs(x - last.x) + Math.abs(y - last.y) < 1) continue;
    const beyond = (x < 0) | ((x > width) << 1) | ((y < 0) << 2) | ((y > height) << 3);
    if (last && !(beyond & last.beyond)) {
      if (!last.drawn) context.moveTo(last.x, last.y);
      context.lineTo(x, y);
    }
    last = { x, y, beyond, drawn: Boolean(last) && !(beyond & last.beyond) };
  }
}

/** The annotations on show that hold a point, the smallest first. */
export function annotationsAt(state, { x, y }) {
  const size = ({ box }) => (box.right - box.left) * (box.bottom - box.top);
  const point = { left: x, right: x, top: y, bottom: y };
  const holding = shownOf(state).filter(({ box, rings }) => meets(box, point) && inside(rings, x, y));
  return holding.sort((a, b) => size(a) - size(b));
}

/** A ray from a point inside crosses the rings an odd number of times. */
function inside(rings, x, y) {
  let crossings = 0;
  for (const ring of rings) {
    for (let at = 2; at < ring.length; at += 2) {
      const [x0, y0, x1, y1] = [ring[at - 2], ring[at - 1], ring[at], ring[at + 1]];
      if (y0 > y !== y1 > y && x < x0 + ((y - y0) / (y1 - y0)) * (x1 - x0)) crossings++;
    }
  }
  return crossings % 2 === 1;
}

/** A switch for each class, and a list in which a click calls `goTo` with an annotation. */
export function annotationsPanel(state, goTo) {
  const colors = new Map(state.annotations.map((one) => [one.class, one.color]));
  const switches = [...colors].map(([name, color]) => {
    const change = (shown) => {
      state.hiddenClasses[shown ? "delete" : "add"](name);
      state.changed();
    };
    return checkbox(true, change, swatch(color), name);
  });
  const tissueLast = state.annotations.toSorted((a, b) => (a.class === TISSUE) - (b.class === TISSUE));
  const places = tissueLast.slice(0, MOST_LISTED).map((one) => {
    const key = ["positive_fraction", "nuclei"].find((key) => key in one.measurements);
    const figure = key && element("span", { className: "quiet" }, textOf(key, one.measurements[key]));
    return element("button", { onclick: () => goTo(one) }, swatch(one.color), one.name ?? one.class, figure);
  });
  const unlisted = state.annotations.length - places.length;
  return element(
    "section",
    { id: "annotations" },
    element("h2", {}, "Annotations"),
    element("div", { className: "legend" }, switches),
    element("div", { className: "places" }, places, unlisted > 0 && `and ${unlisted} more`),
  );
}
