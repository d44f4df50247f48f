// The page of one view: it asks what there is to see, and joins the picture to its controls.

import { annotationsPanel, prepared } from "./annotations.js";
import { Details } from "./details.js";
import { byId, element, showProblem } from "./dom.js";
import { followGestures } from "./gestures.js";
import { showOverview } from "./overview.js";
import { Picture } from "./picture.js";
import { ask } from "./requests.js";
import { batchLinks, fillSidebar } from "./sidebar.js";
import { showPlanes, showSwipe, showZooms } from "./stage-controls.js";
import { firstState } from "./state.js";

const PAN_PIXELS = 200; // of the screen, for one press of an arrow key
const SETTLE_MS = 300;
const KEYS = [
  ["Move", "drag, arrows"],
  ["Zoom", "wheel, + −"],
  ["Fit", "F"],
  ["Overlays on or off", "O"],
  ["Slice", "[ ]"],
  ["Frame", ", ."],
  ["Close the details", "Esc"],
];

async function start() {
  const batch = await ask("slides");
  const view = await ask("view").catch((error) => {
    if (batch) byId("sidebar").append(element("header", {}, batchLinks(batch)));
    throw error;
  });
  document.title = `${view.title} – tilegraph`;
  const state = firstState(view);
  const picture = new Picture(view, state);
  const { camera } = picture;
  const details = new Details(state, camera);
  state.changed = () => picture.redraw();

  const annotationsPlace = fillSidebar(picture, batch, KEYS);
  showZooms(picture);
  showSwipe(picture);
  showOverview(picture);
  const step = showPlanes(picture, () => details.close());
  followKeys(picture, details, step);
  followGestures(picture.canvas, camera, {
    click: (point) => details.showPoint(point),
    hover: (point) => showPosition(view, point),
  });
  if (!view.layers.every((layer) => layer.hasOverview)) camera.jumpTo({ zoom: 1 });
  keepPlaceInUrl(picture);
  picture.redraw();

  state.annotations = (await ask("annotations")).map(prepared);
  if (!state.annotations.length) return;
  const goTo = (annotation) => {
    camera.glideTo(camera.framing(annotation.box));
    details.showAnnotation(annotation);
  };
  annotationsPlace.replaceWith(annotationsPanel(state, goTo));
  picture.redraw();
}

function showPosition({ width, height, origin }, { x, y }) {
  const within = x >= 0 && y >= 0 && x < width && y < height;
  byId("position").value = within ? `x ${origin.x + Math.floor(x)}, y ${origin.y + Math.floor(y)}` : "";
}

function followKeys({ camera, state }, details, step) {
  const pan = (across, down) => {
    const { x, y, zoom } = camera.goal;
    camera.glideTo({ x: x + (across * PAN_PIXELS) / zoom, y: y + (down * PAN_PIXELS) / zoom });
  };
  const zoomBy = (factor) => camera.glideTo({ zoom: camera.goal.zoom * factor });
  const actions = {
    arrowleft: () => pan(-1, 0),
    arrowright: () => pan(1, 0),
    arrowup: () => pan(0, -1),
    arrowdown: () => pan(0, 1),
    "+": () => zoomBy(2),
    "=": () => zoomBy(2),
    "-": () => zoomBy(0.5),
    f: () => camera.glideTo(camera.whole),
    o: () => (state.overlays = !state.overlays),
    "[": () => step("z", -1),
    "]": () => step("z", 1),
    ",": () => step("t", -1),
    ".": () => step("t", 1),
    escape: () => details.close(),
  };
  document.onkeydown = (event) => {
    const action = actions[event.key.toLowerCase()];
    const owners = event.key.startsWith("Arrow") ? "select, [type=number], [type=range]" : "[type=number]";
    if (!action || event.ctrlKey || event.metaKey || event.target.matches(owners)) return;
    event.preventDefault();
    action();
    state.changed();
  };
}

/** The URL ends with the place on show, in the whole image's coordinates as tables give them. */
function keepPlaceInUrl(picture) {
  const { view, state, camera } = picture;
  const read = () => {
    const given = new URLSearchParams(location.hash.slice(1));
    const valueOf = (name, otherwise) => {
      const value = parseFloat(given.get(name)) - (view.origin[name] ?? 0);
      return Number.isFinite(value) ? value : otherwise;
    };
    const index = (name, length) => Math.min(Math.max(Math.round(valueOf(name, state[name])), 0), length - 1);
    Object.assign(state, { z: index("z", view.slices), t: index("t", view.frames) });
    camera.jumpTo({ x: valueOf("x", camera.x), y: valueOf("y", camera.y), zoom: valueOf("zoom", camera.zoom) });
  };
  const write = () => {
    const place = new URLSearchParams({
      x: Math.round(view.origin.x + camera.x),
      y: Math.round(view.origin.y + camera.y),
      zoom: Number(camera.zoom.toPrecision(4)),
    });
    if (view.slices > 1) place.set("z", view.origin.z + state.z);
    if (view.frames > 1) place.set("t", view.origin.t + state.t);
    history.replaceState(null, "", `#${place}`);
  };
  let timer = null;
  picture.afterDraw.push(() => {
    clearTimeout(timer);
    timer = setTimeout(write, SETTLE_MS);
  });
  window.onhashchange = read;
  read();
}

start().catch(showProblem);
