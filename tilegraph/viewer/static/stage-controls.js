// The controls that float on the picture: zooms, the swipe, and the sliders of slices and frames.

import { byId, element, row, slider } from "./dom.js";
import { followDrag } from "./gestures.js";

const OBJECTIVES = [2, 5, 10, 20, 40];
const MPP_AT_1X = 10; // scanners call 0.5 µm a pixel "20×"
const USUAL_FPS = 10;

export function showZooms(picture) {
  const { view, camera } = picture;
  const perZoom = view.mpp && view.layers[0].rgb ? MPP_AT_1X / view.mpp : null;
  const stops = perZoom
    ? OBJECTIVES.map((power) => [`${power}×`, power / perZoom])
    : [1, 2, 4].map((zoom) => [`${100 * zoom}%`, zoom]);
  const button = (title, pose) => element("button", { onclick: () => camera.glideTo(pose()) }, title);
  const shown = element("output", { id: "zoom" });
  const buttons = stops.map(([title, zoom]) => button(title, () => ({ zoom })));
  byId("zooms").append(button("Fit", () => camera.whole), ...buttons, shown);
  picture.afterDraw.push(() => {
    const value = Number((camera.zoom * (perZoom ?? 100)).toPrecision(3));
    shown.value = perZoom ? `${value}×` : `${value}%`;
    buttons.forEach((one, number) => {
      one.ariaPressed = Math.abs(camera.zoom / stops[number][1] - 1) < 0.005;
    });
  });
}

export function showSwipe(picture) {
  const { state, canvas } = picture;
  if (!state.compared) return;
  const moveTo = (share) => {
    state.swipe = Math.min(Math.max(share, 0), 1);
    state.changed();
  };
  followDrag(byId("swipe"), (event) => {
    const { left, width } = canvas.getBoundingClientRect();
    moveTo((event.clientX - left) / width);
  });
  byId("handle").onkeydown = (event) => {
    const step = { ArrowLeft: -0.05, ArrowRight: 0.05 }[event.key];
    if (!step) return;
    event.stopPropagation();
    moveTo(state.swipe + step);
  };
  picture.afterDraw.push(() => {
    byId("swipe").hidden = !state.compared;
    byId("swipe").style.left = `${100 * state.swipe}%`;
    byId("before").textContent = state.images[0].name;
    byId("after").textContent = state.compared?.name;
  });
}

/** Returns a function that moves along `t` or `z` by some steps. `moved` is called after any move. */
export function showPlanes(picture, moved) {
  const { view, state } = picture;
  const lengths = { z: view.slices, t: view.frames };
  const goTo = (axis, index) => {
    if (index < 0 || index >= lengths[axis]) return;
    state[axis] = index;
    moved();
    state.changed();
  };
  for (const [axis, title] of [["z", "Slice"], ["t", "Frame"]]) {
    if (lengths[axis] === 1) continue;
    const last = lengths[axis] - 1;
    const input = slider(title, { min: 0, max: last, step: 1, value: state[axis] }, (at) => goTo(axis, at));
    const shown = element("output");
    const play = axis === "t" && playButton(picture, () => goTo("t", (state.t + 1) % view.frames));
    byId("planes").append(row(title, play, input, shown));
    byId("planes").hidden = false;
    picture.afterDraw.push(() => {
      input.value = state[axis];
      shown.value = `${axis} = ${view.origin[axis] + state[axis]}`;
    });
  }
  return (axis, steps) => goTo(axis, state[axis] + steps);
}

/** Plays no faster than frames arrive, so none is skipped. */
function playButton(picture, nextFrame) {
  const fps = Math.max(picture.view.fps ?? USUAL_FPS, USUAL_FPS);
  let timer = null;
  const button = element("button", {}, "Play");
  button.onclick = () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(() => picture.busy || nextFrame(), 1000 / fps);
    button.textContent = timer ? "Pause" : "Play";
  };
  return button;
}
