// The picture: images, labels, annotations and the scale bar, drawn anew whenever anything changes.

import { drawAnnotations } from "./annotations.js";
import { Camera } from "./camera.js";
import { byId, showProblem } from "./dom.js";
import { Pyramid } from "./pyramid.js";
import { drawScaleBar } from "./scale-bar.js";
import { styleOf } from "./state.js";
import { Tiles } from "./tiles.js";

const BACKGROUND = "#0e1014";
const SELECTED = "#ffee00";

export class Picture {
  canvas = byId("picture");
  afterDraw = []; // functions that follow the picture; each may return more tiles to fetch
  #pending = false;

  constructor(view, state) {
    this.view = view;
    this.state = state;
    this.tiles = new Tiles(() => this.redraw(), showProblem);
    this.pyramids = view.layers.map((about, number) => new Pyramid(number, about, view.tile, this.tiles));
    this.camera = new Camera(view, this.#screen(), () => this.redraw());
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
  }

  get busy() {
    return this.#pending || this.tiles.busy;
  }

  redraw() {
    if (this.#pending) return;
    this.#pending = true;
    byId("stage").ariaBusy = true;
    requestAnimationFrame(() => this.#draw());
  }

  /** Draw a layer on a level, and return the tiles that this needs. */
  drawLayer(context, camera, layer, level) {
    const pyramid = this.pyramids[layer.number];
    const style = styleOf(layer, this.state);
    pyramid.draw(context, camera, level, layer.kind !== "image" || !style.lossless);
    return pyramid.placesIn(camera.visible, level).map((place) => ({ place, style }));
  }

  #screen() {
    return { width: this.canvas.clientWidth, height: this.canvas.clientHeight };
  }

  #draw() {
    const { camera, state } = this;
    this.#pending = false;
    camera.screen = this.#screen();
    camera.advance();
    const context = sizedContext(this.canvas, camera.screen);
    context.fillStyle = BACKGROUND;
    context.fillRect(0, 0, camera.screen.width, camera.screen.height);
    const wishes = this.#drawLayers(context);
    if (state.overlays) {
      drawAnnotations(context, camera, state);
      drawEdges(context, camera, state.selected);
    }
    drawScaleBar(context, camera, this.view.mpp);
    wishes.push(...this.afterDraw.flatMap((follow) => follow() ?? []));
    // The levels that a zoom passes through would be out of date before they came.
    const zooming = camera.gliding && camera.zoom !== camera.goal.zoom;
    this.tiles.want(zooming ? [] : wishes);
    if (camera.gliding) this.redraw();
    byId("stage").ariaBusy = this.busy;
  }

  #drawLayers(context) {
    const { camera, state, view } = this;
    const wishes = [];
    const draw = (layer, sharpness) => {
      const level = this.pyramids[layer.number].levelFor(camera.zoom * sharpness);
      wishes.push(...this.drawLayer(context, camera, layer, level));
    };
    const corner = camera.toScreen({ x: 0, y: 0 });
    context.save();
    clipTo(context, corner.x, corner.y, view.width * camera.zoom, view.height * camera.zoom);
    context.fillStyle = "#000";
    context.fill();
    if (state.images.length) draw(state.images[0], devicePixelRatio);
    if (state.compared) {
      context.save();
      clipTo(context, state.swipe * camera.screen.width, 0, camera.screen.width, camera.screen.height);
      context.fill();
      draw(state.compared, devicePixelRatio);
      context.restore();
    }
    for (const layer of state.labels.filter((layer) => layer.shown && state.overlays)) {
      context.globalAlpha = layer.opacity;
      draw(layer, 1);
    }
    context.restore();
    return wishes;
  }
}

/** The canvas's context, measured in CSS pixels and as sharp as the screen allows. */
export function sizedContext(canvas, screen) {
  const width = Math.round(screen.width * devicePixelRatio);
  const height = Math.round(screen.height * devicePixelRatio);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d", { alpha: false });
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  return context;
}

/** On whole pixels, since a clip with soft edges slows all drawing within it. */
function clipTo(context, x, y, width, height) {
  const snap = (value) => Math.round(value * devicePixelRatio) / devicePixelRatio;
  context.beginPath();
  context.rect(snap(x), snap(y), snap(x + width) - snap(x), snap(y + height) - snap(y));
  context.clip();
}

function drawEdges(context, camera, edges) {
  context.beginPath();
  for (const [x0, y0, x1, y1] of edges) {
    const from = camera.toScreen({ x: x0, y: y0 });
    const to = camera.toScreen({ x: x1, y: y1 });
    context.moveTo(from.x, from.y);
    context.lineTo(to.x, to.y);
  }
  for (const [strokeStyle, lineWidth] of [["#000", 5], [SELECTED, 3]]) {
    Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" });
    context.stroke();
  }
}
